"""Ways to write a policy for `evaluate`, `score` and `simulate`.

Those also take a name from `NAMES`, a plain callable from an observation to an action, a
Stable-Baselines3 model, and `solution.policy`, with no help from this module.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from . import actions, checks, observations, rules
from .agents import Agent, checked_chances, sampled_flags
from .chain import Chain, checked_chain, flag_count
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
        return checked_chances(agent.function(views), (len(views), 2), joint=True)[:, 1]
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


def _check_callable(name: str, value: Any) -> None:
    if not callable(value):
        raise TypeError(f"{name} is {checks.shown(value)}. Give a function.")
