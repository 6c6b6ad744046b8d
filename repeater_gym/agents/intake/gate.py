"""Whether a model, asked about the chain's own observations, acts as it does in its environment."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np

from repeater_gym.agents import traces, workers
from repeater_gym.agents.agent import Interface
from repeater_gym.agents.copying import Copier, contained
from repeater_gym.agents.intake import layers
from repeater_gym.agents.probe import Changed, Choose, Probe, Shown
from repeater_gym.chain import Chain, check_same_states
from repeater_gym.slot import observations

CHAIN_ATTRIBUTE = "repeater_chain"  # the fields of the chain that `train` used, kept in model.zip
UPDATES_ATTRIBUTE = "repeater_updates"  # how many it made, which tells if others have made more

WRAP_IT = (
    "To score it, pass policies.batched(f), where f turns raw observations into the model's own "
    "and returns model.predict(..., deterministic=True)[0]."
)
_ADVICE = {
    "observations": WRAP_IT,
    "masks": (
        "To score it, pass policies.batched(f), where f returns "
        "model.predict(obs, action_masks=..., deterministic=True)[0] under those masks."
    ),
    "actions or slots": (
        "To score it, pass policies.batched(f), where f does the wrapper's work on "
        "model.predict(obs, deterministic=True)[0]. If that work needs a memory, as a repeated "
        "action does, there is no exact score: time its episodes in its own environment."
    ),
}


def training_chain(model: Any) -> Chain | None:
    fields = getattr(model, CHAIN_ATTRIBUTE, None)
    return Chain(**fields) if fields else None


def normalizer(model: Any) -> Any:
    """The model's `VecNormalize`, if it has one that changes observations."""
    layer = model and model.get_vec_normalize_env()
    return layer if layer and layer.norm_obs else None


def shown_to(model: Any) -> Shown:
    return layer.normalize_obs if (layer := normalizer(model)) else np.asarray


def stack_of(model: Any) -> list[Any]:
    envs = model and model.get_env()
    return [] if envs is None else list(layers.walk(envs))


def check_chain(model: Any, chain: Chain) -> None:
    held = (layers.snapshot(own).chain for own in filter(layers.is_own, stack_of(model)))
    for theirs in filter(None, [training_chain(model), *held]):
        check_same_states("The model", theirs, chain)


def learnt_in_its_environment(model: Any) -> bool:
    """`load` and `set_env` clear the last observations, and `learn` sets them."""
    return bool(stack_of(model)) and (model._last_obs is not None or not model.num_timesteps)


def assumption(lack: str, chain: Chain) -> str:
    return (
        f"{lack}, so it is assumed to be for a chain with n={chain.n} and cutoff={chain.cutoff}, "
        "with no wrapper that changes observations, actions, masks or slots."
    )


def admit(model: Any, policy: Any, face: Interface, masked: bool, choose: Choose) -> list[str]:
    """Refuses the model, or returns what is assumed of it. `model` is None for a policy alone."""
    chain, own, stack = face.chain, training_chain(model), stack_of(model)
    closed = any(workers.has_workers(one) and not workers.can_answer(one) for one in stack)
    assumed = []
    if stack and not closed:
        assumed = played(
            model, chain, lambda envs, shown: Probe(envs, shown, face, masked).run(choose)
        )
    _check_observations(model, policy, face)
    witnessed = learnt_in_its_environment(model) and not closed
    if model and (what := traces.changed_in_buffer(model, face, slots=not witnessed)):
        raise ValueError(
            f"The model's buffer shows that it was trained with other {what} than this chain's, "
            f"as under a wrapper{' or use_masking=False' * (what == 'masks')}. {_ADVICE[what]}"
        )
    if witnessed:
        return assumed
    if own and getattr(model, UPDATES_ATTRIBUTE, model._n_updates) == model._n_updates:
        return assumed
    lack = "records no chain and holds no environment"
    if own:
        lack = "has learnt more since `train` saved it"
    elif stack:
        lack = "holds a closed environment" if closed else "got its environment after training"
    return [*assumed, assumption(f"The model {lack}", chain)]


def played(model: Any, chain: Chain, trial: Callable[[Any, Shown], int]) -> list[str]:
    """Run the trial on a copy of the environment, unless each layer is known to be plain."""
    known, stack = normalizer(model), stack_of(model)
    strangers = [
        type(layer).__name__
        for layer in stack
        if not layers.is_harmless(layer) or (vars(layer).get("norm_obs") and layer is not known)
    ]
    with ExitStack() as visits:
        instead: dict[int, Any] = {}
        for vector in filter(workers.has_workers, stack):
            pipes = visits.enter_context(workers.pipes_to_copies(vector))
            instead |= {id(vector.remotes): pipes, id(vector.processes): []}
            for pipe in pipes:
                pipe.send(("strangers", None))
                strangers += pipe.recv()
                for one in pipe.snapshots:
                    check_same_states("The model", one.chain, chain)
        if not strangers:
            return []
        names = ", ".join(list(dict.fromkeys(strangers))[:5])
        try:
            with contained():
                copied = Copier(instead)
                envs = copied(stack[0])
                steps = trial(envs, copied(known).normalize_obs if known else np.asarray)
        except Changed as change:
            what, example = change.args
            raise ValueError(
                f"The model's environment changes {what}, in a wrapper or subclass ({names}): "
                f"{example}. {_ADVICE[what]}"
            ) from None
        except Exception as error:
            raise ValueError(
                f"The model's environment cannot be checked, since a copy of it fails: {error}. "
                f"If its own layers ({names}) change no observation, action, mask or slot, save "
                f"the model and load it with no environment. If they do: {WRAP_IT}"
            ) from error
    return [
        f"The model's environment ({names}) changed nothing that the model meets in {steps:,} "
        "trial steps, and is assumed never to."
    ]


def lost_its_normalizer(model: Any) -> bool:
    """With no replay buffer, only `VecNormalize` leaves original observations in a model."""
    had_one = getattr(model, "_last_original_obs", None) is not None
    if not had_one or hasattr(model, "replay_buffer") or model.get_vec_normalize_env():
        return False
    return model._last_obs is None


def _check_observations(model: Any, policy: Any, face: Interface) -> None:
    """Refuse any trace of other observations than those that the model will be shown."""
    last, original = (getattr(model, name, None) for name in ("_last_obs", "_last_original_obs"))
    if layer := normalizer(model):
        if model.num_timesteps and layer.obs_rms.count < 1:
            raise ValueError(
                "The model is trained, but its VecNormalize has seen no observation. Load it with "
                "env=VecNormalize.load(...), from the file that envs.save wrote after training."
            )
        last = original
    elif policy.observation_space != observations.space(face.chain, face.observation):
        raise unseen(model)
    elif last is None:
        raw = traces.learnt_on_raw(policy, face)
        if raw is False or (raw is None and lost_its_normalizer(model)):
            raise unseen(model)
        last = original
    if last is not None and traces.states_or_none(face, last) is None:
        raise unseen(model)


def unseen(model: Any) -> ValueError:
    normalized = "VecNormalize (then load it with env=VecNormalize.load(...)), under "
    return ValueError(
        "The model was trained on observations that this chain does not give: under "
        f"{normalized * (not normalizer(model))}an observation wrapper, or with another cutoff. "
        + WRAP_IT
    )
