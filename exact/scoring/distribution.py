"""The distribution of the delivery time of a Markov chain, from its empty state."""

import itertools
import math

import numpy as np

from repeater_gym.exact.building.transitions import DELIVERED, Rows
from repeater_gym.exact.solving.markov import MarkovChain
from repeater_gym.support.jit import kernel

_WORK_A_CALL = 2**24  # entries, between which Ctrl-C gets its turn
_MAX_DENSE_STATES = 1_500
_SLOTS_BEFORE_DENSE = 2**16
_SLACK = 1 - 1e-12  # a quantile that falls on a step must not pass it by rounding


@kernel
def _run(
    start: np.ndarray,
    to: np.ndarray,
    chance: np.ndarray,
    mass: np.ndarray,
    room: np.ndarray,
    delivered: np.ndarray,
) -> None:
    """Move `mass` on by a slot for each entry of `delivered`, which gets that slot's share."""
    for slot in range(len(delivered)):
        room[:] = 0
        for s in range(len(start) - 1):
            if mass[s] > 1e-290:  # smaller numbers are slow, and count for nothing
                for j in range(start[s], start[s + 1]):
                    room[max(to[j], DELIVERED)] += mass[s] * chance[j]
        delivered[slot] = room[-1]
        for s in range(len(mass)):
            mass[s] = room[s]


def _at_start(rows: Rows) -> np.ndarray:
    return np.eye(1, len(rows.start) - 1)[0]


def _advance(rows: Rows, mass: np.ndarray, slots: int) -> np.ndarray:
    delivered, room = np.empty(slots), np.empty(len(mass) + 1)
    stride = max(_WORK_A_CALL // len(rows.to), 1)
    for low in range(0, slots, stride):
        _run(*rows, mass, room, delivered[low : low + stride])
    return delivered


def pmf(rows: Rows, slots: int) -> np.ndarray:
    return _advance(rows, _at_start(rows), slots)


def quantile(chain: MarkovChain, hopeful: np.ndarray, q: float) -> float:
    """The least t with P(T ≤ t) ≥ q. `hopeful` is the chance of a delivery, ever, from each state.

    It follows the slots until the mass that is left keeps its shape. From there on T is geometric.
    """
    rows, q = chain.rows, q * _SLACK
    mass, before, done, slot = _at_start(rows), np.zeros(chain.count), 0.0, 0
    # After each stretch of slots comes a single one, across which the shapes are compared.
    stretches = (slots for k in itertools.count(4) for slots in (2 ** min(k, 20), 1))
    delivers = rows.sums(rows.to < 0)
    while (left := float(mass @ hopeful)) > q - done:
        shape = mass * hopeful / left
        if np.all(abs(shape - before) <= 1e-12 * shape + 1e-280):
            hazard = float(mass @ delivers) / left
            return slot + max(math.ceil(math.log1p((done - q) / left) / math.log1p(-hazard)), 1)
        if slot > _SLOTS_BEFORE_DENSE and chain.count <= _MAX_DENSE_STATES:
            return slot + _slots_by_squaring(chain, delivers, mass, q - done)
        totals = done + _advance(rows, mass, next(stretches)).cumsum()
        if totals[-1] >= q:
            return slot + 1 + int(np.searchsorted(totals, q))
        done, slot = totals[-1], slot + len(totals)
        before = shape * (len(totals) == 1)
    return math.inf


def _slots_by_squaring(
    chain: MarkovChain, delivers: np.ndarray, mass: np.ndarray, q: float
) -> float:
    """For a small chain that is periodic or settles slowly: a search in leaps of 2^k slots."""
    leaps = [(chain.matrix().toarray(), delivers)]
    while mass @ leaps[-1][1] < q:
        if len(leaps) > 64:
            return math.inf
        moves, within = leaps[-1]
        moves, within = moves @ moves, within + moves @ within
        total = moves.sum(axis=1) + within  # 1, but for rounding that each squaring would double
        leaps.append((moves / total[:, None], within / total))
    slots = 0
    for k, (moves, within) in reversed(list(enumerate(leaps))):
        if (gained := mass @ within) < q:
            q, mass, slots = q - gained, mass @ moves, slots + 2**k
    return slots + 1
