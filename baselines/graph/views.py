"""The graph network's hand-made features: a node's *view*, of `FEATURES` numbers at any length.

Links never cross, so they lie in levels. A level is the whole chain, or what is beneath one link,
its *cover*. It is tiled by *pieces*: links, and gaps between them. A node sees its own level: the
three nearest pieces on each side, and sums over all of them. It also sees its cover.

Nodes choose in turn, upper levels first and each from left to right. They look at a *plan*: the
state as it would be if the swaps chosen so far all worked. There the column `SWAPS` counts the
swaps in each link.
"""

from typing import NamedTuple

import numpy as np

from repeater_gym.slot.dynamics import (
    AGE,
    COLUMNS,
    FREE,
    LEFT,
    RIGHT,
    STORAGE_TIME,
    AgeRules,
    has_expired,
    is_ready,
    join,
    starts_link,
)
from repeater_gym.support.jit import kernel

SWAPS = STORAGE_TIME  # which no observation tells, and which `join` adds up

_NEAR, _OF_A_PIECE, _OF_THE_NEAREST, _SUMS = 3, 5, 5, 9
_SIDE = _NEAR * _OF_A_PIECE + _OF_THE_NEAREST + _SUMS
FEATURES = 2 * _SIDE + _OF_A_PIECE + 1
MOST_AT_ONCE = 2**17  # nodes in a batch, whose views then take 32 MiB
_LOGS = np.log1p(np.arange(256, dtype=np.float32))


class Plans(NamedTuple):
    """A batch of plans. Each has its first `lengths` nodes, so that short and long chains mix."""

    states: np.ndarray
    lengths: np.ndarray
    ages: AgeRules


@kernel
def _log(count: int) -> float:
    return _LOGS[min(np.uint64(count), np.uint64(len(_LOGS) - 1))]


@kernel
def _aged(age: float, cutoff: int) -> float:
    """From 0 for a new link to 2 in its last slot. Summed ages can pass that."""
    return min(2 * age / max(cutoff, 1), 3.0)


@kernel
def _write_link(plan: np.ndarray, left: int, ages: AgeRules, row: np.ndarray, at: int) -> None:
    row[at] = 1
    row[at + 1] = _log(plan[left, RIGHT] - left)
    row[at + 2] = _aged(plan[left, AGE], ages.cutoff)
    row[at + 3] = has_expired(plan, left, ages)
    row[at + 4] = _log(plan[left, SWAPS])


@kernel
def _write_nearest(plan: np.ndarray, left: int, ages: AgeRules, row: np.ndarray, at: int) -> None:
    """More of a link that the node holds, and the longest link that would be left without it."""
    right, longest, age = plan[left, RIGHT], 0, 0
    for under in range(left + 1, right - 1):
        if plan[under, RIGHT] - under > longest:
            longest, age = plan[under, RIGHT] - under, plan[under, AGE]
    row[at] = right - left == 1
    row[at + 1] = plan[left, AGE] == 0
    row[at + 2] = plan[left, AGE] == ages.cutoff - 1
    row[at + 3] = _log(longest)
    row[at + 4] = _aged(age, ages.cutoff)


@kernel
def _write_side(plan: np.ndarray, node: int, way: int, ages: AgeRules, row: np.ndarray) -> int:
    """Look left (`way` is −1) or right (1). Returns the last node of the level on that side."""
    onward, end = (LEFT, 0) if way < 0 else (RIGHT, len(plan) - 1)
    at, in_gap = node, 0
    pieces = links = empty = oldest = total_age = expiring = swaps = short = 0
    while at != end:
        far = plan[at, onward]
        if far != FREE:
            left, span = min(at, far), abs(far - at)
            if pieces < _NEAR:
                _write_link(plan, left, ages, row, pieces * _OF_A_PIECE)
                if pieces == 0:
                    _write_nearest(plan, left, ages, row, _NEAR * _OF_A_PIECE)
            short += (span == 1) & (short == pieces)
            oldest, total_age = max(oldest, plan[left, AGE]), total_age + span * plan[left, AGE]
            expiring += span * has_expired(plan, left, ages)
            swaps += plan[left, SWAPS]
            at, in_gap, pieces, links = far, 0, pieces + 1, links + 1
        elif plan[at + way, LEFT + RIGHT - onward] != FREE:  # the cover ends there
            break
        else:
            pieces += in_gap == 0
            at, in_gap, empty = at + way, in_gap + 1, empty + 1
            if pieces <= _NEAR:
                row[(pieces - 1) * _OF_A_PIECE + 1] = _log(in_gap)
    segments, sums = abs(at - node), _SIDE - _SUMS
    row[sums] = _log(segments)
    row[sums + 1] = _log(links + empty)
    row[sums + 2] = _log(empty)
    row[sums + 3] = _aged(oldest, ages.cutoff)
    row[sums + 4] = _aged(total_age / max(segments, 1), ages.cutoff)
    row[sums + 5] = _log(expiring)
    row[sums + 6] = _log(swaps)
    row[sums + 7] = _log(short)  # the links of one segment that follow each other from the node
    row[sums + 8] = short % 2
    return at


@kernel
def write_view(plan: np.ndarray, node: int, ages: AgeRules, row: np.ndarray) -> None:
    assert plan.shape[1] == COLUMNS
    for at in range(FEATURES):
        row[at] = 0
    first = _write_side(plan, node, -1, ages, row)
    _write_side(plan, node, 1, ages, row[_SIDE:])
    if first > 0:
        _write_link(plan, first - 1, ages, row, 2 * _SIDE)
    row[FEATURES - 1] = _log(len(plan)) - 2


@kernel
def write_turns(plans: Plans, turns: np.ndarray, counts: np.ndarray) -> None:
    """For each plan, its ready nodes in the order in which they choose, and how many they are."""
    for i in range(len(turns)):
        plan, count, level, deepest = plans.states[i], 0, 0, 0
        while level <= deepest:
            depth = 0
            for node in range(1, plans.lengths[i] - 1):
                depth += starts_link(plan, node - 1) - (plan[node, LEFT] != FREE)
                ready = is_ready(plan, node)
                deepest = max(deepest, depth * ready)
                turns[i, count] = node
                count += ready & (depth == level)
            level += 1
        counts[i] = count


@kernel
def write_views(plans: Plans, which: np.ndarray, nodes: np.ndarray, rows: np.ndarray) -> None:
    for k in range(len(which)):
        plan = plans.states[which[k], : plans.lengths[which[k]]]
        write_view(plan, nodes[k], plans.ages, rows[k])


@kernel
def plan_swaps(plans: Plans, which: np.ndarray, nodes: np.ndarray, swaps: np.ndarray) -> None:
    for k in range(len(which)):
        if swaps[k]:
            plan = plans.states[which[k]]
            plan[join(plan, nodes[k], plans.ages), SWAPS] += 1
