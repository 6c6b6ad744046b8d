"""The bound under a delay: the optimum of a controller that sees everything. No team can beat it.

The method, the policy evaluation and the proof are those of any chain: see `gain` and `markov`.
Only the Bellman backup is this file's own, since the states are listed and have no afterstates.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from repeater_gym.agents.agent import Agent
from repeater_gym.agents.callables import StatePolicy
from repeater_gym.chain import Chain, delivery_reward
from repeater_gym.exact.building import delayed
from repeater_gym.exact.building.listed import ListedMDP
from repeater_gym.exact.building.transitions import DELIVERED, Rows
from repeater_gym.exact.solving.gain import TOLERANCE, GainBounds, Iterate, rounding, tighten_bounds
from repeater_gym.exact.solving.markov import MarkovChain, chained
from repeater_gym.exact.solving.solution import Solution
from repeater_gym.slot import actions, wide_keys
from repeater_gym.slot.keys import MISSING
from repeater_gym.slot.wide_keys import WideNumbering

IS_A_BOUND = (
    "With a delay, the gap is to a bound: the best that a controller could do if it saw "
    "everything. No team can beat it, and none may reach it."
)


def chain_of_choices(chain: Chain, mdp: ListedMDP, choices: np.ndarray) -> MarkovChain:
    """The Markov chain of the policy that takes this choice in each decision state."""
    chosen = mdp.generate._replace(to=choices[mdp.generate.to].astype(np.int32))
    return MarkovChain(chained(chosen, mdp.finish), rounding(chain))


class ListedSearch:
    """What `Search` does, on a `ListedMDP`."""

    def __init__(self, chain: Chain, mdp: ListedMDP) -> None:
        self._chain, self._mdp, self._choices = chain, mdp, mdp.first_choice[:-1].copy()
        self._owners = np.repeat(np.arange(len(self._choices)), np.diff(mdp.first_choice))
        self._rounding = rounding(chain) + 2.0 ** (chain.n - 53)  # its sums are not compensated
        self._policy_chain: MarkovChain | None = None

    def optimize(
        self, reward: np.ndarray, policy_iteration: bool, report: Callable[[float], None]
    ) -> GainBounds:
        self.iterate = Iterate.start(self._mdp.slots.count, reward)

        def improve() -> None:
            for _ in range(8 if policy_iteration else 1):
                self.policy_chain().improve(self.iterate)

        return tighten_bounds(self.iterate, self._backup, improve, report)

    def actions(self) -> np.ndarray:
        return self._mdp.bits[self._choices]

    def policy_chain(self) -> MarkovChain:
        if self._policy_chain is None:
            self._policy_chain = chain_of_choices(self._chain, self._mdp, self._choices)
        return self._policy_chain

    def _backup(self) -> tuple[np.ndarray, np.ndarray]:
        """Make the policy greedy. Its residual and the best one's both lie within the error."""
        mdp, bias = self._mdp, self.iterate.bias
        first, ends = mdp.first_choice[:-1], bias[mdp.finish.to]
        q = mdp.finish.sums(ends)
        size = np.maximum.reduceat(mdp.finish.sums(abs(ends) + (mdp.finish.to < 0)), first)
        best = np.maximum.reduceat(q, first)
        if (better := best > q[self._choices] + abs(self.iterate.gain) * TOLERANCE / 100).any():
            tops = np.flatnonzero((q == best[self._owners]) & better[self._owners])[::-1]
            self._choices[self._owners[tops]], self._policy_chain = tops, None
        own, here, to = q[self._choices], bias[: mdp.slots.count], mdp.generate.to
        error = mdp.generate.sums((self._rounding * size + best - own)[to])
        return mdp.generate.sums(own[to]) - here, error + self._rounding * abs(here)


@dataclass(frozen=True, eq=False, repr=False)
class Bound(Solution):
    """What `solve` returns for a chain with a delay. Its `policy` is no team: it sees all."""

    assumptions = (IS_A_BOUND,)

    @cached_property
    def policy(self) -> StatePolicy:
        return StatePolicy(self.chain, Agent(partial(_ask, self)))

    def save(self, path: Any) -> NoReturn:
        raise ValueError(
            "A bound under a delay has no file. Solve the chain again when you need it."
        )

    def to_csv(self, path: Any) -> NoReturn:
        self._action_values(None)

    def _action_values(self, obs: Any) -> NoReturn:
        raise ValueError(
            "With a delay, a state holds news on its way, which no observation or table of links "
            "shows. For the decisions that cost a team most, see exact.score(...).mistakes."
        )

    def _best_actions(self, decisions: np.ndarray) -> np.ndarray:
        if ((rows := self._numberings[1].find(decisions)) == MISSING).any():
            raise ValueError(
                "The bound has no action for a state that its own chain never reaches."
            )
        return self._actions[rows].astype(np.int64)

    def _mean_values(self, decisions: np.ndarray, bits: np.ndarray) -> np.ndarray:
        rows: Rows = delayed.outcomes(self.chain, decisions, bits)
        to = self._numberings[0].find(rows.to)
        values = self._values[to.clip(0)]
        values[to < 0] = delivery_reward(self.chain, DELIVERED - to[to < 0])
        return rows.sums(values)

    @cached_property
    def _numberings(self) -> tuple[WideNumbering, WideNumbering]:
        return WideNumbering(self._slots), WideNumbering(self._decisions)


def _ask(bound: Bound, states: np.ndarray) -> np.ndarray:
    keys = wide_keys.keys_of_states(bound.chain, states)
    return actions.flags_of_bits(bound._best_actions(keys), bound.chain.n - 2)
