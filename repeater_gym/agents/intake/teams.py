"""Models and modules as the agents of single nodes, for `policies.local`."""

from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from repeater_gym.agents import gate, probe
from repeater_gym.agents.agent import explored
from repeater_gym.agents.callables import BatchPolicy
from repeater_gym.agents.intake import models, modules
from repeater_gym.chain import Chain
from repeater_gym.slot import observations
from repeater_gym.support import checks

Member = Callable[[np.ndarray], Any]

_READY = np.array([[1, 0, 1, 0]] * 3, np.float32)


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
        scorer = modules.Scorer(agent, _READY, (2, 1))
        joint = scorer.width == 2
        return BatchPolicy(lambda views: scorer.probabilities(views, joint, True)[:, -1], False), []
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
    gate.check_chain(model, chain)
    shown, stack = gate.shown_to(model), gate.stack_of(model)
    last = getattr(model, "_last_original_obs" if gate.normalizer(model) else "_last_obs", None)
    if gate.lost_its_normalizer(model) or (last is not None and not _are_views(chain, last)):
        raise gate.unseen(model)
    assumed = []
    if stack and probe.snapshots(stack[0]):
        assumed = gate.played(model, chain, lambda envs, shown: _play(chain, envs, shown))
    if not (assumed and gate.learnt_in_its_environment(model)):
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


def _play(chain: Chain, envs: Any, shown: probe.Shown) -> int:
    """Which environment is which node is not known, so this checks what is true of any node."""
    generator, num_envs = np.random.default_rng(0), envs.num_envs

    def views_behind(seen: np.ndarray) -> np.ndarray:
        states = np.concatenate([one.states for one in probe.snapshots(envs)])
        views = observations.node_views(observations.observe(chain, states)).reshape(-1, 4)
        views = np.unique(views, axis=0)
        same = (abs(shown(views) - seen[:, None]) < 1e-7).all(axis=2)
        if not same.any(axis=1).all():
            example = checks.shown(seen[~same.any(axis=1)][0])
            raise probe.Changed("observations", f"it shows {example}, which no node sees")
        return views[same.argmax(axis=1)]

    views = views_behind(envs.reset())
    for _ in range(depth := max(probe.STEPS // (4 * num_envs), 64)):
        swaps = generator.integers(2, size=num_envs)
        seen, _, done, _ = envs.step(swaps.copy())
        swapped = (swaps == 1) & views[:, ::2].all(axis=1) & ~np.asarray(done, bool)
        views = views_behind(seen)
        if views[swapped, 1::2].any():
            raise probe.Changed("actions or slots", "a node holds an old link after its swap")
    return depth * num_envs
