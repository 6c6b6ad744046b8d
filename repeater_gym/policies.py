"""Ways to write a policy for `evaluate`, `score` and `simulate`.

Those also take a name from `NAMES`, a plain callable from an observation to an action, a
Stable-Baselines3 model, and `solution.policy`, with no help from this module.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import actions, checks, models, observations, rules
from .agents import Agent, Interface, interface, sampled_flags
from .chain import Chain, check_same_states, checked_chain, flag_count
from .keys import MISSING, field_width
from .links import Links, links_of
from .rules import NAMES

__all__ = ["NAMES", "batched", "from_rule", "local", "named", "stochastic"]


@dataclass(frozen=True, eq=False)
class StatePolicy:
    """A policy that reads the state, so either observation and either action mode will do."""

    chain: Chain
    agent: Agent = field(repr=False)
    generator: np.random.Generator = field(default_factory=np.random.default_rng, repr=False)

    def __call__(self, obs: Any, action_mode: str = "discrete") -> Any:
        """The action for an observation, or the actions for a batch of them."""
        mode = checks.one_of("action_mode", action_mode, actions.MODES)
        actions.space(self.chain, mode)
        chances = self.agent.ask(observations.states_seen(self.chain, obs))
        flags = sampled_flags(chances, False, flag_count(self.chain), self.generator)
        chosen = actions.in_mode(flags, mode)
        if np.ndim(obs) == 2:
            return chosen
        return int(chosen[0]) if mode == "discrete" else chosen[0]


@dataclass(frozen=True)
class BatchPolicy:
    """A function of many observations. Called on one, it gives an action for `env.step`."""

    function: Callable[[np.ndarray], Any]
    gives_chances: bool

    def __call__(self, obs: Any, action_mode: str = "discrete") -> Any:
        answer = np.asarray(self.function(np.asarray(obs)[None]))[0]
        if not self.gives_chances:
            return answer
        generator = np.random.default_rng()
        if checks.one_of("action_mode", action_mode, actions.MODES) == "multibinary":
            return (generator.random(len(answer)) < answer).astype(np.int8)
        return int(generator.choice(len(answer), p=answer / answer.sum(dtype=float)))


def named(chain: Chain, name: str, *, seed: int | None = None) -> StatePolicy:
    """The named policy as a callable, for `env.step(policy(obs))`. `seed` is for "random"."""
    rule = NAMES.index(checks.one_of("policy", name, NAMES))
    agent = Agent(CompiledRule(checked_chain(chain), rule), compiled=(rule, rules.NO_TABLE))
    return StatePolicy(chain, agent, np.random.default_rng(seed))


def from_rule(chain: Chain, rule: Callable[[Links], Iterable[Any]]) -> StatePolicy:
    """A policy from `rule(links)`, which returns the nodes that swap.

    On a chain with discards it may return links among them, as `(left, right, age)`, to drop those.
    """
    checked_chain(chain)
    _check_callable("rule", rule)

    def ask(states: np.ndarray) -> np.ndarray:
        flags = np.zeros((len(states), flag_count(chain)), np.int8)
        for row, state in zip(flags, states, strict=True):
            links = links_of(state)
            answer = rule(links)
            if not isinstance(answer, Iterable):
                raise ValueError(
                    f"rule returned {checks.shown(answer)}. Return the nodes that swap, "
                    "such as [1, 3], or [] to wait."
                )
            for item in answer:
                row[_flag_for(chain, links, item)] = 1
        return flags

    return StatePolicy(chain, Agent(ask, trusted=False))


def _flag_for(chain: Chain, links: Links, item: Any) -> int:
    if chain.discard and isinstance(item, tuple) and item in links:
        return chain.n - 2 + item[0]
    if checks.is_whole(item) and 0 <= item < chain.n:
        if 0 < item < chain.n - 1:
            return int(item) - 1
        raise ValueError(
            f"rule returned node {item}, an end node. Return repeaters, 1 to {chain.n - 2}."
        )
    raise ValueError(
        f"rule returned {checks.shown(item)} among its nodes. Return repeaters, 1 to {chain.n - 2}"
        + (", and links to drop." if chain.discard else ".")
    )


def batched(f: Callable[[np.ndarray], Any]) -> BatchPolicy:
    """A policy from `f(observations)`, which returns an action for each row."""
    _check_callable("f", f)
    return BatchPolicy(f, gives_chances=False)


def stochastic(f: Callable[[np.ndarray], Any]) -> BatchPolicy:
    """A policy from `f(observations)`, which returns a row of probabilities for each row.

    A row has one for each Discrete action, or with `action_mode="multibinary"` one for each flag.
    """
    _check_callable("f", f)
    return BatchPolicy(f, gives_chances=True)


def local(chain: Chain, agents: Mapping[str, Callable[[np.ndarray], Any]]) -> StatePolicy:
    """The joint policy of `{"node_1": callable, …}`, as they would act in `local.parallel_env`.

    Each takes its node's own observation and returns 0 (wait) or 1 (swap). Wrap one in `batched`
    to be asked in batches, or in `stochastic` to return the two actions' probabilities.
    """
    names = observations.node_names(checked_chain(chain))
    if not isinstance(agents, Mapping) or set(agents) != set(names):
        given = sorted(map(str, agents)) if isinstance(agents, Mapping) else agents
        raise ValueError(
            f"agents is {checks.shown(given)}. Give a dict with a callable for each of "
            f"{checks.shown(names)}."
        )
    for name in names:
        _check_callable(f"agents[{name!r}]", agents[name])

    def ask(states: np.ndarray) -> np.ndarray:
        views = observations.node_views(observations.observe(chain, states))
        ready = actions.effective_flags(chain, states)
        chances = np.zeros(ready.shape)
        for k, name in enumerate(names):
            if ready[:, k].any():
                chances[ready[:, k], k] = _swap_chances(agents[name], views[ready[:, k], k])
        return chances

    return StatePolicy(chain, Agent(ask, trusted=False))


def _swap_chances(agent: Callable[[np.ndarray], Any], views: np.ndarray) -> np.ndarray:
    if isinstance(agent, BatchPolicy) and agent.gives_chances:
        return _checked_chances(agent.function(views), (len(views), 2), joint=True)[:, 1]
    answers = agent.function(views) if isinstance(agent, BatchPolicy) else [*map(agent, views)]
    return actions.checked_flags(answers, len(views), 1, "discrete")[:, 0]


@dataclass(frozen=True, eq=False)
class CompiledRule:
    """Asks one of the kernels' own rules about a batch of states."""

    chain: Chain
    rule: int
    table: np.ndarray = field(default_factory=lambda: rules.NO_TABLE)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        flags = np.zeros((len(states), flag_count(self.chain)), np.int8)
        rule = rules.SWAP_ASAP if self.rule == rules.RANDOM else self.rule
        unused_rng = np.zeros(1, np.uint64)
        width = field_width(self.chain)
        if (row := rules.choose_all(rule, self.table, width, states, unused_rng, flags)) != MISSING:
            raise ValueError(
                f"The solution has no action for the links {links_of(states[row])}, which an "
                "empty chain never reaches. `action_times` also covers some such states."
            )
        return flags * 0.5 if self.rule == rules.RANDOM else flags


def as_agent(
    chain: Chain,
    policy: Any,
    action_mode: str | None = None,
    observation: str | None = None,
    deterministic: bool = True,
) -> Agent:
    """Any kind of policy, ready to be asked about this chain's states."""
    face = interface(checked_chain(chain), action_mode, observation)
    deterministic = checks.switch("deterministic", deterministic)
    if isinstance(policy, str):
        policy = named(chain, policy)
    if models.is_model(policy):
        return models.model_agent(chain, policy, action_mode, observation, deterministic)
    if isinstance(getattr(policy, "policy", None), StatePolicy):  # a solution
        policy = policy.policy
    if isinstance(policy, StatePolicy):
        check_same_states("The policy", policy.chain, chain)
        return policy.agent
    if not callable(policy):
        raise TypeError(
            f"policy is {checks.shown(policy)}. Give a name ({', '.join(NAMES)}), a callable from "
            "an observation to an action, a Stable-Baselines3 model, or a solution's policy."
        )
    return _function_agent(face, policy)


def _function_agent(face: Interface, policy: Callable[..., Any]) -> Agent:
    joint = face.action_mode == "discrete"

    def ask_for_chances(states: np.ndarray) -> np.ndarray:
        actions.space(face.chain, face.action_mode)
        shape = (len(states), actions.mask_size(face.chain, face.action_mode))
        return _checked_chances(policy.function(face.observe(states)), shape, joint)  # type: ignore[attr-defined]

    def ask_for_actions(states: np.ndarray) -> np.ndarray:
        seen = face.observe(states)
        answers = policy.function(seen) if isinstance(policy, BatchPolicy) else [*map(policy, seen)]
        return face.flags(answers, len(states))

    if isinstance(policy, BatchPolicy) and policy.gives_chances:
        return Agent(ask_for_chances, joint=joint, trusted=False)
    return Agent(ask_for_actions, trusted=False)


def _checked_chances(answer: Any, shape: tuple[int, int], joint: bool) -> np.ndarray:
    chances = np.asarray(answer, float)
    if chances.shape != shape:
        raise ValueError(
            f"The stochastic policy returned shape {chances.shape}. Return {shape}: for each "
            f"observation, a probability for each {'action' if joint else 'flag'}."
        )
    valid = ((chances >= 0) & (chances <= 1 + 1e-6)).all(axis=1)
    if joint:
        valid &= abs(chances.sum(axis=1) - 1) < 1e-4  # float32 sums are only so good
    if not valid.all():
        raise ValueError(
            f"The stochastic policy returned the row {checks.shown(chances[~valid][0])}. "
            f"Return probabilities from 0 to 1{' that add up to 1' * joint}."
        )
    return chances / chances.sum(axis=1, keepdims=True) if joint else np.minimum(chances, 1)


def _check_callable(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} is {checks.shown(value)}. Give a function.")
