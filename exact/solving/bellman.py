"""The kernels that carry values back along the graph: the best action in each decision state.

A policy is an array, `chosen`, like the graph's options but that each leads to an afterstate.
"""

from typing import NamedTuple

import numpy as np

from repeater_gym.exact.building.afterstates import HELD, LOST, RUN
from repeater_gym.exact.building.states import Listed
from repeater_gym.exact.building.structure import Edges, Graph
from repeater_gym.exact.building.transitions import DELIVERED, Rows, run_probabilities
from repeater_gym.exact.solving.gain import add_exactly, reward_magnitude
from repeater_gym.support.jit import kernel

_FAILS, _HOLDS = range(2)


class Model(NamedTuple):
    """A structure with a chain's numbers.

    `probability` is by generation, and `odds` by a run's nodes. `must_act` marks the slot states in
    which to wait is to wait for ever.
    """

    states: Listed
    graph: Graph
    repeaters: int
    probability: np.ndarray
    odds: np.ndarray
    must_act: np.ndarray


class AfterstateValues(NamedTuple):
    """`value` is h. By afterstate: h's `mean`, a ceiling on what can follow, and an edge to that.

    A computed mean errs by at most `relative` times the mean of absolute values, which may be
    larger than it by `cancelled`. Actions within `tie` count as equal.
    """

    value: np.ndarray
    mean: np.ndarray
    top: np.ndarray
    best: np.ndarray
    relative: float
    cancelled: float
    tie: float


@kernel
def _weigh_runs(p_s: np.ndarray, odds: np.ndarray) -> None:
    for run in range(len(odds)):
        odds[run, _FAILS], odds[run, _HOLDS] = run_probabilities(run, p_s)


def run_probability_table(p_s: np.ndarray) -> np.ndarray:
    """For every set of swapping nodes, the probabilities that such a run is lost and that it holds."""
    odds = np.empty((1 << len(p_s), 2))
    _weigh_runs(p_s, odds)
    return odds


@kernel
def _average(model: Model, at: AfterstateValues, x: int) -> None:
    row = x - len(model.must_act)
    if row < 0:
        at.mean[x] = at.value[x]
    else:
        trials, odds = model.graph.trials, model.odds
        run, lost, held = trials[row, RUN], trials[row, LOST], trials[row, HELD]
        at.mean[x] = odds[run, _FAILS] * at.mean[lost] + odds[run, _HOLDS] * at.mean[held]


@kernel
def _error(model: Model, at: AfterstateValues, x: int) -> float:
    return (x >= len(model.must_act)) * at.relative * (abs(at.mean[x]) + at.cancelled)


@kernel
def _best_edge(edges: Edges, at: AfterstateValues, x: int) -> tuple[float, int]:
    top, best = -np.inf, 0
    for j in range(edges.start[x], edges.start[x + 1]):
        edge = edges.to[j]
        top, best = (at.top[edge >> 1], edge) if at.top[edge >> 1] > top else (top, best)
    return top, at.best[best >> 1] ^ (best & 1)


@kernel
def _choose_join(model: Model, at: AfterstateValues, x: int) -> None:
    top, best = _best_edge(model.graph.joins, at, x)
    own = at.mean[x] + _error(model, at, x)
    stops = own > top and not (x < len(model.must_act) and model.must_act[x])
    at.top[x], at.best[x] = (own, 2 * x) if stops else (top, best)


@kernel
def _choose_drop(model: Model, at: AfterstateValues, s: int) -> None:
    top, best = _best_edge(model.graph.drops, at, s)
    if top > at.top[s]:
        at.top[s], at.best[s] = top, best


@kernel
def average(model: Model, at: AfterstateValues, low: int, high: int) -> None:
    """The means of these afterstates, once those with fewer swaps have theirs."""
    for x in range(low, high):
        _average(model, at, x)


@kernel
def choose_joins(model: Model, at: AfterstateValues, low: int, high: int) -> None:
    """The best further swaps from these afterstates, once those with more have theirs."""
    for x in range(high - 1, low - 1, -1):
        _choose_join(model, at, x)


@kernel
def choose_drops(model: Model, at: AfterstateValues, low: int, high: int) -> None:
    for s in model.graph.drop_order[low:high]:
        _choose_drop(model, at, s)


@kernel
def _path_of(model: Model, d: int) -> tuple[float, float, int]:
    """The probabilities that the decision state's path is lost and holds, and its delivery."""
    path = max(model.graph.paths[d], 0)
    run = path & ((1 << model.repeaters) - 1)
    return model.odds[run, _FAILS], model.odds[run, _HOLDS], DELIVERED - (path >> model.repeaters)


@kernel
def _with_path(model: Model, at: AfterstateValues, d: int, rest: float) -> tuple[float, float]:
    """The mean value of a try at delivery that leaves `rest` if it fails, and its error."""
    fails, holds, delivery = _path_of(model, d)
    pay = at.value[delivery]
    size = holds * reward_magnitude(pay) + fails * (abs(rest) + at.cancelled)
    return holds * pay + fails * rest, (model.repeaters > 0 or pay != 1) * at.relative * size


@kernel
def _worth(model: Model, at: AfterstateValues, d: int, choice: int) -> tuple[float, float]:
    if choice & 1:
        return _with_path(model, at, d, at.mean[choice >> 2])
    return at.mean[choice >> 2], _error(model, at, choice >> 2)


@kernel
def _choose(model: Model, at: AfterstateValues, d: int, kept: int) -> tuple[int, float, float]:
    """The best choice, a floor under its value, and a ceiling over them all.

    The one that is `kept` stays unless it is beaten by more than a tie.
    """
    start, options = model.graph.options
    top, best, j = -np.inf, 0, start[d]
    while j < start[d + 1] and options[j] & 1:
        mean, error = _with_path(model, at, d, at.top[options[j] >> 2])
        top, best = (mean + error, options[j]) if mean + error > top else (top, best)
        j += 1
    for k in range(j, start[d + 1]):
        option = options[k]
        top, best = (at.top[option >> 2], option) if at.top[option >> 2] > top else (top, best)
    mean, error = _worth(model, at, d, kept)
    if top > mean + error + at.tie:
        rival = 2 * at.best[best >> 2] ^ (best & 3)
        rival_mean, rival_error = _worth(model, at, d, rival)
        if rival_mean - rival_error > mean + error + at.tie:
            return rival, rival_mean - rival_error, top
    return kept, mean - error, max(top, mean + error)


@kernel
def choose_best(
    model: Model, at: AfterstateValues, chosen: np.ndarray, bounds: np.ndarray, low: int, high: int
) -> int:
    """Update these decision states' `chosen` actions and `bounds`. Returns how many changed."""
    changed = 0
    for d in range(low, high):
        choice, bounds[d, 0], bounds[d, 1] = _choose(model, at, d, chosen[d])
        changed += choice != chosen[d]
        chosen[d] = choice
    return changed


@kernel
def choose_swap_asap(graph: Graph, best: np.ndarray, chosen: np.ndarray) -> None:
    start, joins = graph.joins
    for x in range(len(best) - 1, -1, -1):
        best[x] = 2 * x
        if start[x] < start[x + 1]:
            best[x] = best[joins[start[x]] >> 1] ^ (joins[start[x]] & 1)
    for d in range(len(chosen)):
        option = graph.options.to[graph.options.start[d]]
        chosen[d] = 2 * best[option >> 2] ^ (option & 3)


@kernel
def choose_oldest_first(
    model: Model,
    at: AfterstateValues,
    ranked: Edges,
    pay: np.ndarray,
    chosen: np.ndarray,
    low: int,
    high: int,
) -> None:
    """Choose and revalue the states of these ranks in turn, so that each sees the older ones' news.

    It needs a cutoff, with which the j-th generation leads to the j-th decision state.
    """
    start = model.states.start
    for rank in range(high - 1, max(low, 1) - 1, -1):
        members = ranked.to[ranked.start[rank] : ranked.start[rank + 1]]
        for x in members:
            if x < len(pay):
                total = pay[x]
                for d in range(start[x], start[x + 1]):
                    chosen[d], floor, ceiling = _choose(model, at, d, chosen[d])
                    total += model.probability[d] * (floor + ceiling) / 2
                at.value[x] = total
        for x in members:
            _average(model, at, x)
        for k in range(len(members) - 1, -1, -1):
            _choose_join(model, at, members[k])
        for x in members:
            if x < len(model.graph.drop_order):
                _choose_drop(model, at, x)


@kernel
def best_residuals(
    model: Model, at: AfterstateValues, bounds: np.ndarray, out: np.ndarray, low: int, high: int
) -> None:
    """Lh − h and its allowance, in `out`'s two rows, for the chosen actions and the best alike."""
    start, decided, value = model.states.start, model.states.decided, at.value
    for s in range(low, high):
        total, lost, allowance = 0.0, 0.0, 0.0
        for j in range(start[s], start[s + 1]):
            floor, ceiling, probability = (
                bounds[decided[j], 0],
                bounds[decided[j], 1],
                model.probability[j],
            )
            total, lost = add_exactly(total, lost, probability * ((floor + ceiling) / 2 - value[s]))
            if floor != value[s] or ceiling != value[s]:  # to stay put adds exactly nothing
                size = abs(floor) + abs(value[s])
                allowance += probability * (
                    (ceiling - floor) * (0.5 + at.relative) + at.relative * size
                )
        out[0, s], out[1, s] = total + lost, allowance


@kernel
def back_up(
    model: Model, at: AfterstateValues, chosen: np.ndarray, bounds: np.ndarray, out: np.ndarray
) -> int:
    """A whole backup in one call, for a graph so small that calls would cost more than the work."""
    average(model, at, 0, len(at.mean))
    choose_joins(model, at, 0, len(at.mean))
    choose_drops(model, at, 0, len(model.graph.drop_order))
    changed = choose_best(model, at, chosen, bounds, 0, len(chosen))
    best_residuals(model, at, bounds, out, 0, len(model.must_act))
    return changed


@kernel
def count_runs(graph: Graph, runs: np.ndarray) -> None:
    count = len(runs) - len(graph.trials)
    for x in range(len(runs)):
        runs[x] = 0 if x < count else 1 + runs[graph.trials[x - count, HELD]]


@kernel
def count_outcomes(
    states: Listed, runs: np.ndarray, chosen: np.ndarray, out: np.ndarray, low: int, high: int
) -> None:
    for s in range(low, high):
        total = 0
        for j in range(states.start[s], states.start[s + 1]):
            choice = chosen[states.decided[j]]
            total += (1 << runs[choice >> 2]) + (choice & 1)
        out[s] = total


@kernel
def follow(model: Model, chosen: np.ndarray, out: Rows, low: int, high: int) -> None:
    """List where each generation of these slot states leads when the chosen action follows it."""
    (start, to, probability), trials, count = out, model.graph.trials, len(model.must_act)
    end = start[low]
    for j in range(model.states.start[low], model.states.start[high]):
        d, left = model.states.decided[j], model.probability[j]
        if chosen[d] & 1:
            fails, holds, to[end] = _path_of(model, d)
            probability[end], left, end = left * holds, left * fails, end + 1
        first, to[end], probability[end] = end, chosen[d] >> 2, left
        end += 1
        while to[first] >= count:  # all these have as many runs still to bernoulli
            for k in range(first, end):
                row = to[k] - count
                run, to[k], to[end] = trials[row, RUN], trials[row, LOST], trials[row, HELD]
                probability[end] = probability[k] * model.odds[run, _HOLDS]
                probability[k] *= model.odds[run, _FAILS]
                end += 1
