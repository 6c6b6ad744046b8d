"""Value iteration and policy iteration, on the chain that restarts at each delivery (see `gain`).

Both begin with swap-asap, and take turns at a backup, which finds the best action everywhere and
the bracket, and at sweeps under the actions found, which cost far less. Value iteration makes a
few sweeps between backups. Policy iteration sweeps until the policy's values are exact, and keeps
an action unless another beats it by more than a tie.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np

from repeater_gym.chain import Chain, is_symmetric
from repeater_gym.exact.building.options import actions_of
from repeater_gym.exact.building.structure import Edges, by_age, structure_of
from repeater_gym.exact.building.transitions import Rows, generation_probabilities, starts_of
from repeater_gym.exact.solving import bellman
from repeater_gym.exact.solving.gain import (
    TOLERANCE,
    Bracket,
    Iterate,
    close_bracket,
    rounding,
    unsettled,
)
from repeater_gym.exact.solving.markov import MarkovChain
from repeater_gym.slot.dynamics import parameters_of
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import in_threads, spans

_STATES_A_PIECE = 2**16
_MAX_EVALUATION_ROUNDS = 60
_LONG_CUTOFF = 8


class Search:
    """The working arrays for one chain. A later `optimize` starts from the last one's policy."""

    _followed: MarkovChain | None

    def __init__(self, chain: Chain, threads: int, bar: Progress) -> None:
        structure = self.structure = structure_of(chain, is_symmetric(chain), threads, bar)
        self._chain, self._threads, self._rounding = chain, threads, rounding(chain)
        states, count = structure.states, len(structure.keys)
        self._model = bellman.Model(
            states,
            structure.graph,
            chain.n - 2,
            generation_probabilities(chain, states.start, states.free),
            bellman.run_probability_table(parameters_of(chain).p_s),
            (states.free == 0) & (chain.cutoff is None),
        )
        self._means = np.empty(count), np.empty(count), np.empty(count, np.int32)
        self._runs, self._bounds = np.empty(count, np.int8), np.empty((len(states.decisions), 2))
        self._chosen = np.empty(len(states.decisions), np.int32)
        bellman.count_runs(structure.graph, self._runs)
        self._restart()

    def optimize(self, pay: np.ndarray, exactly: bool, report: Callable[[float], None]) -> Bracket:
        """Find the best policy for this pay by age. `exactly` asks for policy iteration."""
        self.iterate = Iterate.start(len(self.structure.states.slots), pay)
        self._backups, self._exactly = 0, exactly
        bracket = close_bracket(self.iterate, self._backup, self._improve, report)
        if exactly or bracket.width <= TOLERANCE:
            return bracket
        self._restart()  # value iteration has stalled
        return self.optimize(pay, True, report)

    def actions(self) -> np.ndarray:
        """The policy's Discrete action in each decision state."""
        structure, actions = self.structure, np.empty_like(self._chosen)
        decisions, paths = structure.states.decisions, structure.graph.paths

        def read(low: int, high: int) -> None:
            part = slice(low, high)
            actions[part] = actions_of(
                structure.shape, decisions[part], paths[part], structure.keys, self._chosen[part]
            )

        self._over(read, len(actions), _STATES_A_PIECE // 4)
        return actions

    def followed(self) -> MarkovChain:
        """The policy's Markov chain."""
        if self._followed is None:
            states = self.structure.states
            counts = np.empty(len(states.slots), np.int64)
            self._over_slots(
                partial(bellman.count_outcomes, states, self._runs, self._chosen, counts)
            )
            start = starts_of(counts)
            rows = Rows(start, np.empty(start[-1], np.int32), np.empty(start[-1]))
            self._over_slots(partial(bellman.follow, self._model, self._chosen, rows))
            self._followed = MarkovChain(rows, self._rounding)
        return self._followed

    def _restart(self) -> None:
        bellman.choose_swap_asap(self.structure.graph, self._means[2], self._chosen)
        self._followed = None

    def _improve(self) -> None:
        waits_long = (self._chain.cutoff or 0) >= _LONG_CUTOFF
        if self._followed is None and waits_long and self._backups >= 2:
            self._choose_oldest_first()
        followed = self.followed()
        if not self._exactly:
            followed.improve(self.iterate)
            return
        for _ in range(_MAX_EVALUATION_ROUNDS):
            followed.improve(self.iterate)
            # Values must be well within a tie, or their errors would pass for improvements.
            if unsettled(self.iterate, *followed.backup(self.iterate)) < 0.02:
                break

    def _values(self) -> bellman.AfterstateValues:
        value, count = self.iterate.value, len(self.iterate.bonus)
        cancelled, tie = -2 * float(value[:count].min()), abs(self.iterate.gain) * TOLERANCE / 100
        return bellman.AfterstateValues(value, *self._means, self._rounding, cancelled, tie)

    def _backup(self) -> tuple[np.ndarray, np.ndarray]:
        out = np.empty((2, len(self.iterate.bonus)))
        small = len(self._model.probability) <= _STATES_A_PIECE
        back_up = bellman.back_up if small else self._back_up_in_pieces
        if back_up(self._model, self._values(), self._chosen, self._bounds, out):
            self._followed = None
        self._backups += 1
        return out[0], out[1]

    def _back_up_in_pieces(
        self,
        model: bellman.Model,
        at: bellman.AfterstateValues,
        chosen: np.ndarray,
        bounds: np.ndarray,
        out: np.ndarray,
    ) -> int:
        levels, size = self.structure.levels, _STATES_A_PIECE
        for low, high in pairwise(levels):
            self._over(partial(bellman.average, model, at), high, size, low)
        for high, low in pairwise(reversed(levels)):
            self._over(partial(bellman.choose_joins, model, at), high, size, low)
        for span in spans(len(model.graph.drop_order), size):
            bellman.choose_drops(model, at, *span)
        changed = self._over(
            partial(bellman.choose_best, model, at, chosen, bounds), len(chosen), size
        )
        self._over_slots(partial(bellman.best_residuals, model, at, bounds, out))
        return sum(changed)

    @cached_property
    def _ranked(self) -> Edges:
        return by_age(self._chain, self.structure)

    def _choose_oldest_first(self) -> None:
        """A backup finds the use of waiting one slot more. This finds that of many at once."""
        at, ranked, pay = self._values(), self._ranked, self.iterate.bonus - self.iterate.gain
        count = len(ranked.start) - 1
        for span in reversed(spans(count, max(count * _STATES_A_PIECE // len(ranked.to), 1))):
            bellman.choose_oldest_first(self._model, at, ranked, pay, self._chosen, *span)

    def _over_slots(self, work: Callable[[int, int], None]) -> None:
        count = len(self.structure.states.slots)
        self._over(work, count, max(_STATES_A_PIECE * count // len(self._model.probability), 1))

    def _over(self, work: Callable[[int, int], Any], end: int, size: int, begin: int = 0) -> list:
        if end - begin <= size:
            return [work(begin, end)]
        pieces = [(begin + low, begin + high) for low, high in spans(end - begin, size)]
        return list(in_threads(lambda span: work(*span), pieces, self._threads))
