"""Modified policy iteration and policy iteration, for the average-reward MDP of `gain`.

Both start from swap-asap, and alternate two steps (Puterman, sections 8.5 to 8.7):

- Improvement: a Bellman backup gives the greedy policy, and Odoni's bounds on the optimal gain.
- Evaluation: Gauss–Seidel sweeps under that policy, each of which costs far less than a backup.

The method "value" is relative value iteration with a few such sweeps between backups, which is
modified policy iteration. The method "policy" sweeps until the policy's bias has converged.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from repeater_gym.chain import Chain, is_symmetric
from repeater_gym.exact.building.rescues import all_actions_of
from repeater_gym.exact.building.structure import Edges, by_age, structure_of
from repeater_gym.exact.building.transitions import (
    Rows,
    generation_probabilities,
    must_act,
    starts_of,
)
from repeater_gym.exact.solving import bellman
from repeater_gym.exact.solving.discount import with_stops
from repeater_gym.exact.solving.gain import (
    TOLERANCE,
    GainBounds,
    Iterate,
    bellman_error,
    rounding,
    tighten_bounds,
)
from repeater_gym.exact.solving.markov import MarkovChain
from repeater_gym.slot.dynamics import parameters_of
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import in_threads, spans

_STATES_PER_PIECE = 2**16
_MAX_EVALUATION_ROUNDS = 60
_LONG_CUTOFF = 8


class Search:
    """The search for one chain's optimal policy. Each `optimize` starts from the last policy.

    With a `gamma` below 1, the policy is the best for that discount: see `discount`.
    """

    iterate: Iterate
    _policy_chain: MarkovChain | None
    _backups = 0

    def __init__(self, chain: Chain, threads: int, bar: Progress, gamma: float = 1.0) -> None:
        structure = self.structure = structure_of(chain, is_symmetric(chain), threads, bar)
        self._chain, self._threads, self._rounding = chain, threads, rounding(chain)
        states, count, self._gamma = structure.states, len(structure.keys), gamma
        self._model = bellman.Model(
            states,
            structure.graph,
            chain.n - 2,
            gamma * generation_probabilities(chain, states.start, states.free),
            bellman.run_probability_table(parameters_of(chain).p_s),
            must_act(chain, states.slots, states.free),
        )
        self._work = np.empty(count), np.empty(count), np.empty(count, np.int32)
        self._runs, self._q_bounds = np.empty(count, np.int8), np.empty((len(states.decisions), 2))
        self._policy = np.empty(len(states.decisions), np.int32)
        bellman.count_runs(structure.graph, self._runs)
        self._restart()

    def optimize(
        self, reward: np.ndarray, policy_iteration: bool, report: Callable[[float], None]
    ) -> GainBounds:
        """Find the optimal policy for this `reward` by a delivery's age, and bound its gain."""
        self.iterate = Iterate.start(len(self.structure.states.slots), reward)
        self._backups, self._policy_iteration = 0, policy_iteration
        bounds = tighten_bounds(self.iterate, self.backup, self._improve, report)
        if policy_iteration or bounds.width <= TOLERANCE:
            return bounds
        self._restart()  # value iteration has stalled
        return self.optimize(reward, True, report)

    def actions(self) -> np.ndarray:
        """The policy's Discrete action in each decision state."""
        structure, actions = self.structure, np.empty_like(self._policy)
        decisions, paths = structure.states.decisions, structure.graph.paths

        def read(low: int, high: int) -> None:
            part, chain = slice(low, high), self._chain
            actions[part] = all_actions_of(
                chain,
                structure.shape,
                decisions[part],
                paths[part],
                structure.keys,
                self._policy[part],
            )

        self._over(read, len(actions), _STATES_PER_PIECE // 4)
        return actions

    def policy_chain(self) -> MarkovChain:
        """The policy's Markov chain."""
        if self._policy_chain is None:
            states = self.structure.states
            counts = np.empty(len(states.slots), np.int64)
            self._over_slots(
                partial(bellman.count_outcomes, states, self._runs, self._policy, counts)
            )
            start = starts_of(counts)
            rows = Rows(start, np.empty(start[-1], np.int32), np.empty(start[-1]))
            self._over_slots(partial(bellman.list_transitions, self._model, self._policy, rows))
            self._policy_chain = MarkovChain(with_stops(rows, self._gamma, 0), self._rounding)
        return self._policy_chain

    def _restart(self) -> None:
        bellman.swap_asap_policy(self.structure.graph, self._work[2], self._policy)
        self._policy_chain = None

    def _improve(self) -> None:
        """The evaluation step: move the iterate toward the current policy's gain and bias."""
        long_cutoff = (self._chain.cutoff or 0) >= _LONG_CUTOFF
        if self._policy_chain is None and long_cutoff and self._backups >= 2:
            self._improve_oldest_first()
        policy_chain = self.policy_chain()
        if not self._policy_iteration:
            policy_chain.improve(self.iterate)
            return
        for _ in range(_MAX_EVALUATION_ROUNDS):
            policy_chain.improve(self.iterate)
            # Values must be well within a tie, or their errors would pass for improvements.
            if bellman_error(self.iterate, *policy_chain.backup(self.iterate)) < 0.02:
                break

    def _values(self) -> bellman.AfterstateValues:
        bias, count = self.iterate.bias, len(self.iterate.perturbation)
        cancellation, tie = -2 * float(bias[:count].min()), abs(self.iterate.gain) * TOLERANCE / 100
        return bellman.AfterstateValues(bias, *self._work, self._rounding, cancellation, tie)

    def backup(self) -> tuple[np.ndarray, np.ndarray]:
        """Make the policy greedy for `iterate`. Returns Lh − h and its rounding error."""
        out = np.empty((2, len(self.iterate.perturbation)))
        small = len(self._model.probability) <= _STATES_PER_PIECE
        back_up = bellman.back_up if small else self._back_up_in_pieces
        if back_up(self._model, self._values(), self._policy, self._q_bounds, out):
            self._policy_chain = None
        self._backups += 1
        if self._gamma < 1:  # a stop leads to the empty chain, whose h is 0
            lost = (1 - self._gamma) * self.iterate.bias[: out.shape[1]]
            out += -lost, self._rounding * abs(lost)
        return out[0], out[1]

    def _back_up_in_pieces(
        self,
        model: bellman.Model,
        values: bellman.AfterstateValues,
        policy: np.ndarray,
        q_bounds: np.ndarray,
        out: np.ndarray,
    ) -> int:
        levels, size = self.structure.levels, _STATES_PER_PIECE
        for low, high in pairwise(levels):
            self._over(partial(bellman.expectations, model, values), high, size, low)
        for high, low in pairwise(reversed(levels)):
            self._over(partial(bellman.maximize_joins, model, values), high, size, low)
        for span in spans(len(model.graph.drop_order), size):
            bellman.maximize_drops(model, values, *span)
        changed = self._over(
            partial(bellman.improve_policy, model, values, policy, q_bounds), len(policy), size
        )
        self._over_slots(partial(bellman.bellman_residuals, model, values, q_bounds, out))
        return sum(changed)

    @cached_property
    def _ranked(self) -> Edges:
        return by_age(self._chain, self.structure)

    def _improve_oldest_first(self) -> None:
        """A plain backup finds the worth of waiting one more slot. This finds that of many."""
        values, ranked, reward = (
            self._values(),
            self._ranked,
            self.iterate.perturbation - self.iterate.gain,
        )
        count = len(ranked.start) - 1
        for span in reversed(spans(count, max(count * _STATES_PER_PIECE // len(ranked.to), 1))):
            bellman.improve_oldest_first(self._model, values, ranked, reward, self._policy, *span)

    def _over_slots(self, work: Callable[[int, int], None]) -> None:
        count = len(self.structure.states.slots)
        self._over(work, count, max(_STATES_PER_PIECE * count // len(self._model.probability), 1))

    def _over(self, work: Callable[[int, int], Any], end: int, size: int, begin: int = 0) -> list:
        if end - begin <= size:
            return [work(begin, end)]
        pieces = [(begin + low, begin + high) for low, high in spans(end - begin, size)]
        return list(in_threads(lambda span: work(*span), pieces, self._threads))
