"""Models and modules as the agents of single nodes, for `policies.local`."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from repeater_gym.agents.agent import explored
from repeater_gym.agents.callables import BatchPolicy
from repeater_gym.agents.intake import evidence, gate, layers, models, modules
from repeater_gym.chain import Chain
from repeater_gym.slot import actions
from repeater_gym.support import checks

Member = Callable[[np.ndarray], Any]

_READY = np.array([[1, 0, 1, 0], [1, 1, 1, 0], [1, 0, 1, 1], [1, 1, 1, 1]], np.float32)


def members(chain: Chain, agents: Mapping[str, Any]) -> tuple[dict[str, Member], tuple[str, ...]]:
    """Each node's agent as a callable, and what is assumed of them."""
    distinct = {id(agent): name for name, agent in agents.items()}  # nodes may share one
    made = {key: _member(chain, f"agents[{at!r}]", agents[at]) for key, at in distinct.items()}
    assumed = dict.fromkeys(line for _, lines in made.values() for line in lines)
    return {name: made[id(agent)][0] for name, agent in agents.items()}, tuple(assumed)


def _member(chain: Chain, name: str, agent: Any) -> tuple[Member, list[str]]:
    if found := models.trained(agent):
        return _of_model(chain, name, found)
    if modules.is_module(agent) and not modules.acts_by_itself(agent, _READY[0], 1, "discrete"):
        agent = modules.ModulePolicy(agent, None)
    if isinstance(agent, modules.ModulePolicy):
        reader = modules.reader_for(agent, _READY, 1, actions.MODES, deterministic=True)
        if reader.doubt:
            warnings.warn(reader.doubt, RuntimeWarning, stacklevel=5)
        return BatchPolicy(lambda views: reader.ask(views)[:, 0], False), []
    if not callable(agent):
        raise TypeError(
            f"{name} is {checks.shown(agent)}. Give a function, a Stable-Baselines3 model or a "
            "torch module."
        )
    return agent, []


def _of_model(chain: Chain, name: str, found: models.Trained) -> tuple[Member, list[str]]:
    model, policy = found.model, found.policy
    if policy.observation_space.shape != (4,) or policy.action_space != gym.spaces.Discrete(2):
        raise ValueError(
            f"{name} takes {policy.observation_space} and acts in {policy.action_space}, but a "
            "node sees 4 numbers and acts in Discrete(2). Train it on local.parallel_env, or pass "
            "policies.batched(f), where f turns a batch of views into its own observations."
        )
    if hasattr(policy, "lstm_actor"):
        raise ValueError(
            f"{name} is a recurrent model, and a team's agents keep no memory. Time its episodes "
            "in local.parallel_env."
        )
    gate.check_chain(model, stack := layers.stack_of(model), chain)
    shown, normalized = gate.shown_to(model), bool(gate.normalizer(model))
    last = getattr(model, "_last_original_obs" if normalized else "_last_obs", None)
    if gate.lost_its_normalizer(model) or (last is not None and not _are_views(chain, last)):
        raise gate.unseen(model)
    if steps := evidence.steps_of(model, normalized):
        if not (_are_views(chain, steps.seen) and _are_views(chain, steps.after)):
            raise gate.unseen(model)
        swapped = (steps.given[:, 0] == 1) & steps.seen[:, ::2].all(axis=1)
        skips = steps.after[:, ::2].all()  # as a harmless wrapper may, where there is no choice
        if not skips and steps.after[swapped, 1::2].any(axis=1).sum() > 0.01 * len(swapped):
            fault = evidence.Fault("actions or slots", "a node held an old link after its swap")
            raise gate.refusal(fault, stack.unknown if stack else [])
    assumed = [gate.assumption("A node's model cannot show where it was trained", chain)]

    def probabilities(views: np.ndarray) -> np.ndarray:
        seen = shown(views)
        if found.deterministic is False and hasattr(policy, "get_distribution"):
            return models.distribution(policy, seen, {}, joint=True)
        best = found.actor.predict(seen, deterministic=True)[0]
        rate = getattr(found.actor, "exploration_rate", 0) * (found.deterministic is False)
        return explored(best, 2, rate)

    return BatchPolicy(probabilities, gives_probabilities=True), assumed


def _are_views(chain: Chain, seen: np.ndarray) -> bool:
    held, ages = seen[:, ::2], seen[:, 1::2] * (chain.cutoff or 1)
    whole = np.allclose(ages, np.rint(ages), 1e-6) and np.isin(held, (0, 1)).all()
    return bool(whole and ((ages >= 0) & (seen[:, 1::2] <= held)).all())
