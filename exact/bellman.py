"""The kernels that read the moves: the best action in each decision state, and where it leads."""

import numpy as np

from ..jit import kernel
from .gain import add_exactly
from .structure import action_at, runs_at, words_for
from .transitions import run_chances, split


@kernel
def _weigh_runs(p_s: np.ndarray, odds: np.ndarray) -> None:
    for run in range(len(odds)):
        odds[run, 0], odds[run, 1] = run_chances(run, p_s)


def run_odds(p_s: np.ndarray) -> np.ndarray:
    """For every set of swapping nodes, the chances that such a run is lost and that it holds."""
    odds = np.empty((1 << len(p_s), 2))
    _weigh_runs(p_s, odds)
    return odds


@kernel
def _mean_value(
    moves: np.ndarray, at: int, odds: np.ndarray, value: np.ndarray, room: np.ndarray
) -> float:
    """The mean value after the action at `at`, with its runs averaged out one by one."""
    runs = runs_at(moves, at)
    slots = moves[at + 1 + runs :]
    if runs == 0:
        return value[slots[0]]
    half, run = 1 << (runs - 1), moves[at + runs]
    for j in range(half):
        room[j] = odds[run, 0] * value[slots[j]] + odds[run, 1] * value[slots[half + j]]
    for k in range(runs - 1, 0, -1):
        half, run = half >> 1, moves[at + k]
        for j in range(half):
            room[j] = odds[run, 0] * room[j] + odds[run, 1] * room[half + j]
    return room[0]


@kernel
def choose_best(
    first: np.ndarray,
    moves: np.ndarray,
    odds: np.ndarray,
    value: np.ndarray,
    must_act: np.ndarray,
    tie: float,
    relative_tie: float,
    room: np.ndarray,
    chosen: np.ndarray,
    best: np.ndarray,
) -> int:
    """Find each decision state's `best` value, and an action within a tie of it.

    The action in `chosen` stays unless it is beaten by more than a tie. Returns how many changed.
    """
    changed = 0
    for d in range(len(chosen)):
        top, top_at, kept, at = -np.inf, 0, -np.inf, first[d]
        end = first[d + 1]
        while at < end:
            mean = _mean_value(moves, at, odds, value, room)
            if must_act[d] and action_at(moves, at) == 0:
                mean = -np.inf
            kept = mean if at == chosen[d] else kept
            top_at = at if mean > top else top_at
            top = max(top, mean)
            at += words_for(runs_at(moves, at))
        best[d] = top
        if top - kept > tie + relative_tie * abs(top):
            chosen[d] = top_at
            changed += 1
    return changed


@kernel
def best_residuals(
    start: np.ndarray,
    decided: np.ndarray,
    chance: np.ndarray,
    best: np.ndarray,
    value: np.ndarray,
    residual: np.ndarray,
    magnitude: np.ndarray,
) -> None:
    for s in range(len(residual)):
        total, lost, magnitude[s] = -value[s], 0.0, abs(value[s])
        for j in range(start[s], start[s + 1]):
            term = chance[j] * best[decided[j]]
            total, lost = add_exactly(total, lost, term)
            magnitude[s] += abs(term)
        residual[s] = total + lost


@kernel
def count_outcomes(
    start: np.ndarray, decided: np.ndarray, moves: np.ndarray, chosen: np.ndarray, out: np.ndarray
) -> None:
    for s in range(len(out)):
        out[s] = 0
        for j in range(start[s], start[s + 1]):
            out[s] += 1 << runs_at(moves, chosen[decided[j]])


@kernel
def follow(
    decided: np.ndarray,
    chance: np.ndarray,
    moves: np.ndarray,
    chosen: np.ndarray,
    odds: np.ndarray,
    out_to: np.ndarray,
    out_chance: np.ndarray,
) -> None:
    """List where each generation leads when the chosen action follows it."""
    end = 0
    for j in range(len(decided)):
        at = chosen[decided[j]]
        runs, count, out_chance[end] = runs_at(moves, at), 1, chance[j]
        for k in range(1, runs + 1):
            count = split(out_chance[end:], count, odds[moves[at + k], 0], odds[moves[at + k], 1])
        for k in range(count):
            out_to[end + k] = moves[at + 1 + runs + k]
        end += count


@kernel
def read_actions(moves: np.ndarray, places: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(places)):
        out[i] = action_at(moves, places[i])
