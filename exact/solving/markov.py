"""A chain under a fixed policy, as a Markov chain on slot states: its values, and its visits.

Both come from Gauss–Seidel sweeps in the states' `sweep_order`. One sweep then covers
the whole life of a link, and self-loops are solved out, so the number of sweeps grows with neither
the cutoff nor 1/p. A chain that still mixes slowly is solved directly.
"""

import itertools
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from repeater_gym.exact.building.transitions import Rows
from repeater_gym.exact.solving.direct import Equations, room_for_factors
from repeater_gym.exact.solving.gain import (
    TOLERANCE,
    Bracket,
    Iterate,
    add_exactly,
    close_bracket,
    reward_magnitude,
)
from repeater_gym.support.errors import TooLargeError
from repeater_gym.support.jit import kernel

_STEP = 0.9  # a sweep's share in the new iterate: less than all, since the chain may be periodic
_SWEEPS_A_ROUND = 16
_SWEEPS_BEFORE_DIRECT = 320


@kernel
def _sweep_values(
    start: np.ndarray,
    to: np.ndarray,
    probability: np.ndarray,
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
            weight = probability[j] * (to[j] != s)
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
    probability: np.ndarray,
    value: np.ndarray,
    settled: bool,
    residual: np.ndarray,
    magnitude: np.ndarray,
) -> None:
    """The `magnitude` of values that are not `settled` also covers their own last digits."""
    for s in range(len(residual)):
        total, lost, magnitude[s] = 0.0, 0.0, 0.0
        for j in range(start[s], start[s + 1]):
            if to[j] != s:  # to stay put adds exactly nothing
                there, here = value[to[j]], value[s]
                total, lost = add_exactly(total, lost, probability[j] * (there - here))
                size = abs(there - here) if settled else abs(there) + abs(here)
                magnitude[s] += probability[j] * (
                    size + (to[j] < 0) * (reward_magnitude(there) - abs(there))
                )
        residual[s] = total + lost


@kernel
def _sweep_visits(
    start: np.ndarray,
    to: np.ndarray,
    probability: np.ndarray,
    arriving: np.ndarray,
    returning: np.ndarray,
    visits: np.ndarray,
) -> None:
    """Carry the `arriving` mass up the order. What falls back in it lands in `returning`."""
    for s in range(len(visits)):
        leaves = 0.0
        for j in range(start[s], start[s + 1]):
            leaves += probability[j] * (to[j] != s or s == 0)
        visits[s] = arriving[s] / leaves
        for j in range(start[s], start[s + 1]):
            if to[j] > s:
                arriving[to[j]] += visits[s] * probability[j]
            elif to[j] != s or s == 0:
                returning[max(to[j], 0)] += visits[s] * probability[j]


@kernel
def _chain_rows(
    start: np.ndarray,
    middle: np.ndarray,
    probability: np.ndarray,
    then_start: np.ndarray,
    then_to: np.ndarray,
    then_probability: np.ndarray,
    out_to: np.ndarray,
    out_probability: np.ndarray,
) -> None:
    at = 0
    for j in range(start[-1]):
        for k in range(then_start[middle[j]], then_start[middle[j] + 1]):
            out_to[at], out_probability[at] = then_to[k], probability[j] * then_probability[k]
            at += 1


def chained(first: Rows, then: Rows) -> Rows:
    """Two half slots as one. For a fixed policy that is about as small as the halves."""
    start = np.concatenate([[0], np.diff(then.start)[first.to].cumsum()])[first.start]
    whole = Rows(start, np.empty(start[-1], np.int32), np.empty(start[-1]))
    _chain_rows(*first, *then, whole.to, whole.probability)
    return whole


class MarkovChain:
    """`rows` takes each slot state through one slot. `rounding` is that of `gain.rounding`.

    Values, gains and visits are those of a policy that surely delivers.
    """

    _change = math.inf  # a sweep's, when progress was last looked at

    def __init__(self, rows: Rows, rounding: float) -> None:
        self.rows = rows
        self.count = len(rows.start) - 1
        self._rounding = rounding
        self._sweeps = 0

    def __getstate__(self) -> dict[str, Any]:
        return {name: kept for name, kept in vars(self).items() if name != "_equations"}

    def improve(self, iterate: Iterate, earned: np.ndarray | None = None) -> None:
        """Bring the iterate nearer to the policy's values, with what is `earned` in each state."""
        bonus = iterate.bonus if earned is None else iterate.bonus + earned
        if self._sweeps >= _SWEEPS_BEFORE_DIRECT:
            correction = self._solved(self.backup(iterate)[0] + bonus - iterate.gain)
            if correction is not None:
                iterate.gain += correction[0]
                iterate.value[1 : self.count] += correction[1:]
                return
        old, enough = np.empty((self.count, 2)), None
        for _ in range(_SWEEPS_A_ROUND):  # or until the changes have shrunk a hundredfold
            iterate.gain, change = _sweep_values(
                *self.rows, bonus, iterate.gain, iterate.value, iterate.lag, old
            )
            self._sweeps += 1
            if self._sweeps % _SWEEPS_BEFORE_DIRECT == 0:
                self._insist_on_progress(change)
            enough = enough or max(change / 100, abs(iterate.gain) * TOLERANCE / 100)
            if change <= enough:
                break

    def backup(self, iterate: Iterate, settled: bool = False) -> tuple[np.ndarray, np.ndarray]:
        residual, magnitude = np.empty(self.count), np.empty(self.count)
        _residuals(*self.rows, iterate.value, settled, residual, magnitude)
        return residual, magnitude * self._rounding

    def gain(self, pay: np.ndarray, report: Callable[[float], None]) -> tuple[Bracket, Iterate]:
        """The mean pay a slot, for this pay by age."""
        iterate, self._change = Iterate.start(self.count, pay), math.inf
        backup, improve = partial(self.backup, iterate), partial(self.improve, iterate)
        bracket = close_bracket(iterate, backup, improve, report)
        if bracket.width > TOLERANCE:
            bracket = min(bracket, self._refine(iterate, report), key=lambda one: one.width)
        return bracket, iterate

    def visits(self) -> np.ndarray:
        """How often an episode begins a slot in each state."""
        mass, visits, self._change = np.eye(1, self.count)[0], np.zeros(self.count), math.inf
        for sweeps in itertools.count(1):
            before, returning = visits.copy(), np.zeros(self.count)
            _sweep_visits(*self.rows, mass.copy(), returning, visits)
            mass += _STEP * (returning / returning.sum() - mass)
            if np.all(abs(visits - before) <= 1e-12 * visits + 1e-300):
                break
            if sweeps % _SWEEPS_BEFORE_DIRECT == 0:
                self._insist_on_progress(abs(visits - before).max() / visits.max())
            slow = max(sweeps, self._sweeps) >= _SWEEPS_BEFORE_DIRECT
            if slow and sweeps % _SWEEPS_A_ROUND == 0:
                mass = self._corrected(mass, visits)
        return visits / (visits @ self.rows.sums(self.rows.to < 0))

    def matrix(self) -> Any:
        """The probabilities from state to state, as a SciPy matrix. A row lacks that of a delivery."""
        from scipy.sparse import csr_array

        stays = self.rows.to >= 0
        entries = self.rows.probability[stays], (self.rows.owners()[stays], self.rows.to[stays])
        return csr_array(entries, shape=(self.count, self.count))

    def _refine(self, iterate: Iterate, report: Callable[[float], None]) -> Bracket:
        """Where h's last digit is too coarse, hold h as it is, and find a second, small part."""
        earned, allowance = self.backup(iterate, settled=True)
        small = Iterate.start(self.count, np.zeros(len(iterate.value) - self.count))
        small.gain, small.lag = iterate.gain, iterate.lag

        def backup() -> tuple[np.ndarray, np.ndarray]:
            residual, more = self.backup(small)
            return earned + residual, allowance + more

        bracket = close_bracket(small, backup, partial(self.improve, small, earned), report)
        iterate.gain = small.gain
        return bracket

    def _corrected(self, mass: np.ndarray, visits: np.ndarray) -> np.ndarray:
        """What returns, once the visits balance. Sweeps then mend the rarest states' digits."""
        rows, owners = self.rows, self.rows.owners()
        to, moves = rows.to.clip(0), rows.probability * (rows.to != owners)
        flow = visits[owners] * moves
        excess = np.bincount(to, flow, self.count) - np.bincount(owners, flow, self.count)
        excess[0] = 0  # that equation holds the sum of the visits as it is
        if (correction := self._solved(excess, transposed=True)) is None:
            return mass
        returns = (to < owners) | (to == 0)
        flow = (visits + correction).clip(0)[owners] * rows.probability * returns
        return np.bincount(to, flow, self.count) / flow.sum()

    def _solved(self, wanted: np.ndarray, transposed: bool = False) -> np.ndarray | None:
        return self._equations.solve(wanted, transposed) if self._equations else None

    def _insist_on_progress(self, change: float) -> None:
        earlier, self._change = self._change, change
        if 1e-12 < earlier / 2 < change and (not self._equations or self._equations.lacks_room):
            raise TooLargeError(
                f"The policy's {self.count:,} states mix too slowly for iteration, and a direct "
                "solve does not fit in the free memory. Give a smaller n or cutoff, or estimate "
                "the policy's time with `simulate`."
            )

    @cached_property
    def _equations(self) -> Equations | None:
        """I − P with a first column of ones, where g takes the place of h(empty), if it fits."""
        from scipy import sparse

        if not room_for_factors(self.count, len(self.rows.to) + 2 * self.count):
            return None
        moves = self.matrix()
        moves -= sparse.diags_array(moves.diagonal())
        leaves = sparse.diags_array(self.rows.sums(self.rows.to != self.rows.owners()))
        ones = sparse.csc_array(np.ones((self.count, 1)))
        return Equations(sparse.hstack([ones, (leaves - moves).tocsc()[:, 1:]], format="csc"))
