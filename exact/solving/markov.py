"""A chain under a fixed policy, as a Markov chain on slot states: its values, and its visits.

Both come from Gauss–Seidel sweeps in the states' `sweep_order`. One sweep then covers
the whole life of a link, and self-loops are solved out, so the number of sweeps grows with neither
the cutoff nor 1/p. A chain that still mixes slowly is solved directly.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from repeater_gym.exact.building.transitions import Rows
from repeater_gym.exact.solving.gain import (
    TOLERANCE,
    Bracket,
    Estimate,
    add_exactly,
    close_bracket,
    size_of_pay,
)
from repeater_gym.support.jit import kernel

_STEP = 0.9  # a sweep's share in the new iterate: less than all, since the chain may be periodic
_SWEEPS_A_ROUND = 16
_SWEEPS_BEFORE_DIRECT = 320
_MAX_DIRECT_STATES = 20_000


@kernel
def _sweep_values(
    start: np.ndarray,
    to: np.ndarray,
    chance: np.ndarray,
    bonus: np.ndarray,
    gain: float,
    value: np.ndarray,
    lag: np.ndarray,
    old: np.ndarray,
) -> tuple[float, float]:
    """One sweep, oldest states first. Returns the new gain, and the largest change of a value."""
    for s in range(len(bonus) - 1, -1, -1):
        total, slots, leaves = bonus[s] - gain, 1.0, 0.0
        for j in range(start[s], start[s + 1]):
            weight = chance[j] * (to[j] != s)
            total += weight * value[to[j]]
            slots += weight * lag[to[j]]
            leaves += weight
        old[s, 0], old[s, 1] = value[s], lag[s]
        if s == 0:  # the reference state: its value and lag are 0
            value[s], lag[s] = total, slots
        elif leaves > 0:
            value[s], lag[s] = total / leaves, slots / leaves
        else:
            value[s], lag[s] = value[s] + total, lag[s] + slots
    value_0, lag_0 = value[0], lag[0]
    step, change = value_0 / max(lag_0, 1.0), 0.0
    for s in range(len(bonus)):
        lag[s] = _STEP * (lag[s] - lag_0) + (1 - _STEP) * old[s, 1]
        value[s] = old[s, 0] + _STEP * (value[s] - value_0 - old[s, 0]) - step * lag[s]
        change = max(change, abs(value[s] - old[s, 0]))
    return gain + step, change


@kernel
def _residuals(
    start: np.ndarray,
    to: np.ndarray,
    chance: np.ndarray,
    value: np.ndarray,
    residual: np.ndarray,
    magnitude: np.ndarray,
) -> None:
    for s in range(len(residual)):
        total, lost, magnitude[s] = 0.0, 0.0, 0.0
        for j in range(start[s], start[s + 1]):
            if to[j] != s:  # to stay put adds exactly nothing
                total, lost = add_exactly(total, lost, chance[j] * (value[to[j]] - value[s]))
                magnitude[s] += chance[j] * (
                    (size_of_pay(value[to[j]]) if to[j] < 0 else abs(value[to[j]])) + abs(value[s])
                )
        residual[s] = total + lost


@kernel
def _sweep_visits(
    start: np.ndarray,
    to: np.ndarray,
    chance: np.ndarray,
    arriving: np.ndarray,
    returning: np.ndarray,
    visits: np.ndarray,
) -> None:
    """Carry the `arriving` mass up the order. What falls back in it lands in `returning`."""
    for s in range(len(visits)):
        leaves = 0.0
        for j in range(start[s], start[s + 1]):
            leaves += chance[j] * (to[j] != s or s == 0)
        visits[s] = arriving[s] / leaves
        for j in range(start[s], start[s + 1]):
            if to[j] > s:
                arriving[to[j]] += visits[s] * chance[j]
            elif to[j] != s or s == 0:
                returning[max(to[j], 0)] += visits[s] * chance[j]


@kernel
def _chain_rows(
    start: np.ndarray,
    middle: np.ndarray,
    chance: np.ndarray,
    then_start: np.ndarray,
    then_to: np.ndarray,
    then_chance: np.ndarray,
    out_to: np.ndarray,
    out_chance: np.ndarray,
) -> None:
    at = 0
    for j in range(start[-1]):
        for k in range(then_start[middle[j]], then_start[middle[j] + 1]):
            out_to[at], out_chance[at] = then_to[k], chance[j] * then_chance[k]
            at += 1


def chained(first: Rows, then: Rows) -> Rows:
    """Two half slots as one. For a fixed policy that is about as small as the halves."""
    start = np.concatenate([[0], np.diff(then.start)[first.to].cumsum()])[first.start]
    whole = Rows(start, np.empty(start[-1], np.int32), np.empty(start[-1]))
    _chain_rows(*first, *then, whole.to, whole.chance)
    return whole


class MarkovChain:
    """`rows` takes each slot state through one slot. `rounding` is that of `gain.rounding`."""

    def __init__(self, rows: Rows, rounding: float) -> None:
        self.rows = rows
        self.count = len(rows.start) - 1
        self._rounding = rounding
        self._sweeps = 0

    def sweep(self, estimate: Estimate) -> None:
        """Sweep until the changes have shrunk a hundredfold, or for one round."""
        old, enough = np.empty((self.count, 2)), None
        for _ in range(_SWEEPS_A_ROUND):
            estimate.gain, change = _sweep_values(
                *self.rows, estimate.bonus, estimate.gain, estimate.value, estimate.lag, old
            )
            self._sweeps += 1
            enough = enough or max(change / 100, abs(estimate.gain) * TOLERANCE / 100)
            if change <= enough:
                break

    def improve(self, estimate: Estimate) -> None:
        """Bring the estimate nearer to this policy's values. The policy must surely deliver."""
        if self._sweeps < _SWEEPS_BEFORE_DIRECT or self._factors is None:
            self.sweep(estimate)
            return
        correction = self._factors.solve(self.backup(estimate)[0] + estimate.bonus - estimate.gain)
        estimate.gain += correction[0]
        estimate.value[1 : self.count] += correction[1:]

    def backup(self, estimate: Estimate) -> tuple[np.ndarray, np.ndarray]:
        residual, magnitude = np.empty(self.count), np.empty(self.count)
        _residuals(*self.rows, estimate.value, residual, magnitude)
        return residual, magnitude * self._rounding

    def gain(self, pay: np.ndarray, report: Callable[[float], None]) -> tuple[Bracket, Estimate]:
        """The mean pay a slot, for this pay by age. The policy must surely deliver."""
        estimate = Estimate.start(self.count, pay)
        backup, improve = partial(self.backup, estimate), partial(self.improve, estimate)
        return close_bracket(estimate, backup, improve, report), estimate

    def visits(self) -> np.ndarray:
        """How often an episode begins a slot in each state. The policy must surely deliver."""
        mass, visits, sweeps = np.zeros(self.count), np.zeros(self.count), 0
        mass[0] = 1
        while True:
            before, returning = visits.copy(), np.zeros(self.count)
            _sweep_visits(*self.rows, mass.copy(), returning, visits)
            mass += _STEP * (returning / returning.sum() - mass)
            if np.all(abs(visits - before) <= 1e-12 * visits + 1e-300):
                break
            sweeps += 1
            if sweeps > _SWEEPS_BEFORE_DIRECT and self._factors is not None:
                visits = self._factors.solve(np.eye(1, self.count)[0], trans="T").clip(0)
                break
        return visits / (visits @ self.rows.sums(self.rows.to < 0))

    def matrix(self) -> Any:
        """The chances from state to state, as a SciPy matrix. A row lacks that of a delivery."""
        from scipy.sparse import csr_array

        stays = self.rows.to >= 0
        entries = self.rows.chance[stays], (self.rows.owners()[stays], self.rows.to[stays])
        return csr_array(entries, shape=(self.count, self.count))

    @cached_property
    def _factors(self) -> Any:
        """The LU factors of I − P with a first column of ones: g takes the place of h(empty)."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        if self.count > _MAX_DIRECT_STATES:
            return None
        moves = self.matrix()
        moves -= sparse.diags_array(moves.diagonal())
        leaves = sparse.diags_array(self.rows.sums(self.rows.to != self.rows.owners()))
        ones = sparse.csc_array(np.ones((self.count, 1)))
        try:
            return splu(sparse.hstack([ones, (leaves - moves).tocsc()[:, 1:]], format="csc"))
        except RuntimeError:  # singular in double precision
            return None
