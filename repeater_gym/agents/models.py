"""Stable-Baselines3 and sb3-contrib models as agents. Nothing here imports them unasked."""

import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from repeater_gym.agents.agent import Agent, Interface, interface
from repeater_gym.chain import Chain, check_same_states
from repeater_gym.slot import actions, observations

CHAIN_ATTRIBUTE = "repeater_chain"  # the fields of the chain that `train` used, kept in model.zip

_WRAP_IT = (
    "To score it, pass policies.batched(f), where f turns raw observations into the model's own "
    "and returns model.predict(..., deterministic=True)[0]."
)


def is_model(policy: Any) -> bool:
    base = sys.modules.get("stable_baselines3.common.base_class")
    return base is not None and isinstance(policy, base.BaseAlgorithm)


def training_chain(model: Any) -> Chain | None:
    fields = getattr(model, CHAIN_ATTRIBUTE, None)
    return Chain(**fields) if fields else None


def model_agent(
    chain: Chain, model: Any, action_mode: str | None, observation: str | None, deterministic: bool
) -> Agent:
    _check_training_setup(chain, model)
    face = _interface_of(chain, model, action_mode, observation)
    normalized = _normalizer(model, face)
    maskable = "action_masks" in inspect.signature(model.predict).parameters

    def inputs(states: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        extra = {}
        if maskable:
            extra["action_masks"] = actions.maskable_masks(chain, states, face.action_mode)
        return normalized(face.observe(states)), extra

    def greedy(states: np.ndarray) -> np.ndarray:
        seen, extra = inputs(states)
        return face.flags(model.predict(seen, deterministic=True, **extra)[0], len(states))

    def epsilon_greedy(states: np.ndarray) -> np.ndarray:
        count, rate = int(model.action_space.n), model.exploration_rate
        chances = np.full((len(states), count), rate / count)
        chances[np.arange(len(states)), actions.bits_of_flags(greedy(states))] += 1 - rate
        return chances

    memory = None

    def recurrent(
        states: np.ndarray, starts: np.ndarray, generator: np.random.Generator
    ) -> np.ndarray:
        nonlocal memory
        chosen, memory = model.predict(inputs(states)[0], memory, starts, deterministic)
        return face.flags(chosen, len(states))

    if hasattr(model.policy, "lstm_actor"):
        return Agent(_refuse_recurrent, ask_with_memory=recurrent)
    if not deterministic and hasattr(model, "exploration_rate"):
        return Agent(epsilon_greedy, joint=True)
    if not deterministic and hasattr(model.policy, "get_distribution"):
        joint = face.action_mode == "discrete"
        return Agent(lambda states: _distribution(model, *inputs(states), joint), joint=joint)
    return Agent(greedy)


def _refuse_recurrent(states: np.ndarray) -> np.ndarray:
    raise ValueError(
        "policy is a recurrent model. Its action depends on more than the state, so it cannot be "
        "scored exactly. Use simulate(chain, model)."
    )


def _distribution(model: Any, seen: np.ndarray, extra: dict[str, Any], joint: bool) -> np.ndarray:
    import torch

    model.policy.set_training_mode(False)
    with torch.no_grad():
        tensor = model.policy.obs_to_tensor(seen)[0]
        found = model.policy.get_distribution(tensor, **extra)
    if hasattr(found, "distributions"):  # a maskable model has an off/on pair for each flag
        logits = torch.stack(
            [pair.logits[:, 1] - pair.logits[:, 0] for pair in found.distributions], 1
        )
    else:
        logits = found.distribution.logits
    logits = logits.double()
    return (logits.softmax(dim=1) if joint else logits.sigmoid()).cpu().numpy()


def _interface_of(chain: Chain, model: Any, mode: str | None, kind: str | None) -> Interface:
    """The environment options that the model's spaces show."""
    shape = model.observation_space.shape
    kind = kind or observations.kind_of(chain, getattr(model.observation_space, "low", np.empty(0)))
    flags = isinstance(model.action_space, gym.spaces.MultiBinary)
    face = interface(chain, mode or actions.MODES[flags], kind)
    wanted = observations.space(chain, face.observation).shape
    if shape != wanted:
        raise ValueError(
            f"The model takes observations of shape {shape}, but n={chain.n} with "
            f'observation="{face.observation}" gives {wanted}. It was trained for another n, or '
            f"under an observation wrapper. {_WRAP_IT}"
        )
    if model.action_space != (space := actions.space(chain, face.action_mode)):
        raise ValueError(
            f"The model acts in {model.action_space}, but this chain has {space}. "
            "Give the n, discard and action_mode that it was trained with."
        )
    return face


def _layers(model: Any) -> Iterator[Any]:
    """The wrappers and the environment that the model still holds, if any, from the outside in."""
    layer = model.get_env()
    while layer is not None:
        yield layer
        inside = vars(layer)
        layer = inside.get("venv") or inside.get("env") or inside.get("envs", [None])[0]


def _check_training_setup(chain: Chain, model: Any) -> None:
    if own := training_chain(model):
        check_same_states("The model", own, chain)
    for layer in _layers(model):
        if isinstance(layer, gym.ObservationWrapper | gym.ActionWrapper):
            raise ValueError(
                f"The model was trained under the wrapper {type(layer).__name__}. {_WRAP_IT}"
            )
        if isinstance(trained_on := vars(layer).get("chain"), Chain):
            check_same_states("The model", trained_on, chain)


def _normalizer(model: Any, face: Interface) -> Callable[[np.ndarray], np.ndarray]:
    """What VecNormalize did to the model's observations. Refuses any other change to them.

    A saved model keeps no wrappers, but it keeps the last observations that it saw in training.
    """
    normalize = model.get_vec_normalize_env()
    if normalize is not None:
        if model._last_original_obs is not None:
            _check_seen(face.chain, model._last_original_obs, "an observation wrapper")
        return normalize.normalize_obs
    causes = (
        "VecNormalize (then load it with env=VecNormalize.load(...)), under an observation wrapper"
    )
    if model.observation_space != observations.space(face.chain, face.observation):
        raise _unseen(causes)
    if model._last_obs is not None:
        _check_seen(face.chain, model._last_obs, causes)
    elif model._last_original_obs is not None:  # loading with an environment clears the other
        if not hasattr(model, "replay_buffer"):  # then only VecNormalize sets this one
            raise _unseen(causes)
        _check_seen(face.chain, model._last_original_obs, causes)
    return lambda seen: seen


def _check_seen(chain: Chain, seen: np.ndarray, causes: str) -> None:
    try:
        observations.states_seen(chain, seen)
    except ValueError:
        raise _unseen(causes) from None


def _unseen(causes: str) -> ValueError:
    return ValueError(
        "The model was trained on observations that this chain does not give: under "
        f"{causes}, or with another cutoff. {_WRAP_IT}"
    )
