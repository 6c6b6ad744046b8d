"""Value iteration and policy iteration, on the chain that restarts at each delivery (see `gain`).

Both begin with swap-asap, and take turns at a backup, which finds the best action everywhere and
the bracket, and at sweeps under the actions found, which cost far less. Value iteration makes a
few sweeps between backups. Policy iteration sweeps until the policy's values are exact, and keeps
an action unless another beats it by more than a tie.
"""

from collections.abc import Callable

import numpy as np

from repeater_gym.chain import Chain, checked_chain, is_symmetric
from repeater_gym.exact import memory
from repeater_gym.exact.building.structure import Structure, structure_of
from repeater_gym.exact.building.transitions import Rows, generation_chances, starts_of
from repeater_gym.exact.solving import bellman
from repeater_gym.exact.solving.gain import TOLERANCE, Estimate, close_bracket, rounding, unsettled
from repeater_gym.exact.solving.markov import MarkovChain
from repeater_gym.exact.solving.solution import Solution
from repeater_gym.slot.dynamics import parameters_of
from repeater_gym.support import checks
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import in_threads, spans, thread_count

METHODS = ("value", "policy")
SOLVED: memory.Cache[Solution] = memory.Cache(2**28)  # so that `score` need not solve again

_WORDS_A_PIECE = 2**19
_MAX_EVALUATION_ROUNDS = 60
_LONG_CUTOFF = 8


def solve(
    chain: Chain, method: str = "value", *, threads: int | None = None, progress: bool | None = None
) -> Solution:
    """The policy with the least expected delivery time, and that time with a proven bound.

    Args:
        chain: The chain.
        method: "value" or "policy" iteration. They agree within their bounds.
        threads: By default, one for each core. The result does not depend on it.
        progress: Whether a long solve shows a bar on stderr. By default, on a terminal.

    Raises:
        TooLargeError: The MDP cannot fit in memory. This is known before anything is built.
    """
    checked_chain(chain)
    method = checks.one_of("method", method, METHODS)
    threads = thread_count(threads)
    with Progress(progress) as bar:
        structure = structure_of(chain, is_symmetric(chain), threads, bar)
        for exactly in (method == "policy", True):  # policy iteration, if the other has stalled
            search = _Search(chain, structure, threads, exactly)
            bracket = close_bracket(
                search.estimate, search.backup, search.improve, lambda x: bar.update("Solving", x)
            )
            if exactly or bracket.width <= TOLERANCE:
                break
    time, bound = bracket.delivery_time(search.estimate.gain)
    actions = np.empty(len(structure.decisions), np.int32)
    bellman.read_actions(structure.moves, search.chosen, actions)
    solution = Solution(
        chain, method, time, bound, structure.bunched,
        structure.slots, search.estimate.value[:-1], structure.decisions, actions,
    )  # fmt: skip
    # The factor leaves room for the tables that a solution makes when it is first used.
    SOLVED.put(chain, solution, 4096 + 128 * (len(structure.slots) + len(actions)))
    return solution


class _Search:
    """One solve's working arrays. `chosen` is the policy, as places in the moves."""

    def __init__(self, chain: Chain, structure: Structure, threads: int, exactly: bool) -> None:
        self.structure, self.threads, self.exactly = structure, threads, exactly
        self.rounding = rounding(chain)
        self.room = 1 << (chain.n // 2)
        self.chance = generation_chances(chain, structure.start, structure.free)
        self.odds = bellman.run_odds(parameters_of(chain).p_s)
        self.estimate = Estimate.start(len(structure.slots))
        self.chosen = structure.first[:-1].copy()
        self.bounds = np.empty((len(self.chosen), 2))
        self.backups, self.waits_long = 0, (chain.cutoff or 0) >= _LONG_CUTOFF
        self.followed: MarkovChain | None = None
        # With no cutoff, to wait where nothing can be generated is to wait for ever.
        self.must_act = np.zeros(len(self.chosen), bool)
        if chain.cutoff is None:
            self.must_act[structure.decided[structure.start[:-1][structure.free == 0]]] = True

    def improve(self) -> None:
        if self.followed is None and self.waits_long and self.backups >= 2:
            self._choose_oldest_first()
        followed = self.followed = self.followed or self._follow()
        if not self.exactly:
            followed.sweep(self.estimate)
            return
        for _ in range(_MAX_EVALUATION_ROUNDS):
            followed.improve(self.estimate)
            # Values must be well within a tie, or their errors would pass for improvements.
            if unsettled(self.estimate, *followed.backup(self.estimate)) < 0.02:
                break

    def backup(self) -> tuple[np.ndarray, np.ndarray]:
        structure, value, margins = self.structure, self.estimate.value, self._margins()

        def choose(low: int, high: int) -> int:
            return bellman.choose_best(
                structure.first[low : high + 1], structure.moves, self.must_act[low:high],
                self.odds, value, margins, np.empty(self.room),
                self.chosen[low:high], self.bounds[low:high],
            )  # fmt: skip

        self.backups += 1
        if sum(self._over(choose, structure.pieces(_WORDS_A_PIECE))):
            self.followed = None
        residual, allowance = np.empty(len(value) - 1), np.empty(len(value) - 1)
        bellman.best_residuals(
            structure.start, structure.decided, self.chance, self.bounds, value, self.rounding,
            residual, allowance,
        )  # fmt: skip
        return residual, allowance

    def _margins(self) -> bellman.Margins:
        cancelled = -2 * float(self.estimate.value.min())
        return bellman.Margins(self.rounding, cancelled, abs(self.estimate.gain) * TOLERANCE / 100)

    def _choose_oldest_first(self) -> None:
        """A backup finds the use of waiting one slot more. This finds that of many at once."""
        structure, estimate, margins = self.structure, self.estimate, self._margins()
        pay, room = estimate.bonus - estimate.gain, np.empty(self.room)
        for span in reversed(spans(len(pay), 2**14)):
            bellman.choose_oldest_first(
                structure.start, self.chance, structure.first, structure.moves, self.odds, pay,
                estimate.value, margins, room, self.chosen, *span,
            )  # fmt: skip

    def _follow(self) -> MarkovChain:
        """The Markov chain of the chosen actions."""
        structure, pieces = self.structure, spans(len(self.structure.slots), 2**14)
        counts = np.empty(len(structure.slots), np.int64)

        def count(low: int, high: int) -> None:
            bellman.count_outcomes(
                structure.start[low:],
                structure.decided,
                structure.moves,
                self.chosen,
                counts[low:high],
            )

        def fill(low: int, high: int) -> None:
            edges = slice(structure.start[low], structure.start[high])
            bellman.follow(
                structure.decided[edges], self.chance[edges], structure.moves, self.chosen,
                self.odds, rows.to[start[low] :], rows.chance[start[low] :],
            )  # fmt: skip

        self._over(count, pieces)
        start = starts_of(counts)
        rows = Rows(start, np.empty(start[-1], np.int32), np.empty(start[-1]))
        self._over(fill, pieces)
        return MarkovChain(rows, self.rounding)

    def _over(self, work: Callable[[int, int], int | None], pieces: list[tuple[int, int]]) -> list:
        return list(in_threads(lambda span: work(*span), pieces, self.threads))
