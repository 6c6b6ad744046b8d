"""The kernels that read the moves: the best action in each decision state, and where it leads."""

from typing import NamedTuple

import numpy as np

from repeater_gym.exact.building.structure import action_at, runs_at, words_for
from repeater_gym.exact.building.transitions import run_chances, split
from repeater_gym.exact.solving.gain import add_exactly
from repeater_gym.support.jit import kernel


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


class Margins(NamedTuple):
    """How far a computed mean value may be from the true one, and how near a tie is."""

    relative: float
    cancelled: float  # how much larger a mean of absolute values may be than the mean itself
    tie: float


@kernel
def _choose(
    moves: np.ndarray,
    at: int,
    end: int,
    kept_at: int,
    must_act: bool,
    odds: np.ndarray,
    value: np.ndarray,
    margins: Margins,
    room: np.ndarray,
) -> tuple[int, float, float]:
    """The best action from `at` to `end`, a floor under its value, and a ceiling over them all.

    The action at `kept_at` stays unless it is beaten by more than a tie.
    """
    top, top_at, top_error, kept, kept_error = -np.inf, at, 0.0, -np.inf, 0.0
    while at < end:
        runs, mean = runs_at(moves, at), _mean_value(moves, at, odds, value, room)
        error = (runs > 0) * margins.relative * (abs(mean) + margins.cancelled)
        if must_act and action_at(moves, at) == 0:
            mean = -np.inf
        if at == kept_at:
            kept, kept_error = mean, error
        if mean + error > top:
            top, top_at, top_error = mean + error, at, error
        at += words_for(runs)
    if top - 2 * top_error - kept > kept_error + margins.tie:
        return top_at, top - 2 * top_error, top
    return kept_at, kept - kept_error, top


@kernel
def choose_best(
    first: np.ndarray,
    moves: np.ndarray,
    must_act: np.ndarray,
    odds: np.ndarray,
    value: np.ndarray,
    margins: Margins,
    room: np.ndarray,
    chosen: np.ndarray,
    bounds: np.ndarray,
) -> int:
    """Update each decision state's `chosen` action and its `bounds`. Returns how many changed."""
    changed = 0
    for d in range(len(chosen)):
        at, bounds[d, 0], bounds[d, 1] = _choose(
            moves, first[d], first[d + 1], chosen[d], must_act[d], odds, value, margins, room
        )
        changed += at != chosen[d]
        chosen[d] = at
    return changed


@kernel
def choose_oldest_first(
    start: np.ndarray,
    chance: np.ndarray,
    first: np.ndarray,
    moves: np.ndarray,
    odds: np.ndarray,
    pay: np.ndarray,
    value: np.ndarray,
    margins: Margins,
    room: np.ndarray,
    chosen: np.ndarray,
    low: int,
    high: int,
) -> None:
    """Choose and revalue these slot states in turn, so that each sees the later ones' news.

    It needs a cutoff, with which the j-th generation leads to the j-th decision state.
    """
    for s in range(high - 1, max(low, 1) - 1, -1):
        total = pay[s]
        for d in range(start[s], start[s + 1]):
            chosen[d], floor, ceiling = _choose(
                moves, first[d], first[d + 1], chosen[d], False, odds, value, margins, room
            )
            total += chance[d] * (floor + ceiling) / 2
        value[s] = total


@kernel
def best_residuals(
    start: np.ndarray,
    decided: np.ndarray,
    chance: np.ndarray,
    bounds: np.ndarray,
    value: np.ndarray,
    rounding: float,
    residual: np.ndarray,
    allowance: np.ndarray,
) -> None:
    """Lh − h, give or take `allowance`, for the chosen actions and for the best ones alike."""
    for s in range(len(residual)):
        total, lost, allowance[s] = 0.0, 0.0, 0.0
        for j in range(start[s], start[s + 1]):
            floor, ceiling = bounds[decided[j], 0], bounds[decided[j], 1]
            total, lost = add_exactly(total, lost, chance[j] * ((floor + ceiling) / 2 - value[s]))
            if floor != value[s] or ceiling != value[s]:  # to stay put adds exactly nothing
                size = abs(floor) + abs(value[s])
                allowance[s] += chance[j] * ((ceiling - floor) * (0.5 + rounding) + rounding * size)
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
