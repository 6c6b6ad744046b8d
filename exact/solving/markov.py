"""Policy evaluation: the gain, bias and visit counts of the Markov chain that a fixed policy makes.

The gain and bias solve the Poisson equation h + g = r + Ph, and the visits solve the balance
equations. Both are found by damped Gauss–Seidel sweeps in the states' `sweep_order`, with each
self-loop eliminated (the Jacobi form). One sweep then covers the whole life of a link, so the
number of sweeps grows with neither the cutoff nor 1/p. For a chain that still mixes slowly, the
sweeps give way to iterative refinement with a direct solver.

Transition matrices are `Rows`: compressed sparse rows, in which a negative column is a delivery.
"""

import itertools
import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from repeater_gym.exact.building.transitions import Rows
from repeater_gym.exact.solving.direct import LinearSystem, factors_fit
from repeater_gym.exact.solving.gain import (
    TOLERANCE,
    GainBounds,
    Iterate,
    compensated_add,
    reward_magnitude,
    tighten_bounds,
)
from repeater_gym.support.errors import TooLargeError
from repeater_gym.support.jit import kernel

_DAMPING = 0.9  # a sweep's weight in the new iterate: below 1, since the chain may be periodic
_SWEEPS_PER_ROUND = 16
_SWEEPS_BEFORE_DIRECT = 320


@kernel
def _sweep_bias(
    start: np.ndarray,
    to: np.ndarray,
    probability: np.ndarray,
    rewards: np.ndarray,
    gain: float,
    bias: np.ndarray,
    hitting_time: np.ndarray,
    old: np.ndarray,
) -> tuple[float, float]:
    """One Gauss–Seidel sweep, from the oldest links to the empty chain, and a Newton step for g.

    Returns the new gain, and the largest change in the bias. `old` is work space.
    """
    for s in range(len(rewards) - 1, -1, -1):
        total, slots, leaves = rewards[s] - gain, 1.0, 0.0
        for j in range(np.uint64(start[s]), np.uint64(start[s + 1])):  # no test for a negative j
            weight = probability[j] * (to[j] != s)
            total += weight * bias[to[j]]
            slots += weight * hitting_time[to[j]]
            leaves += weight
        old[s, 0], old[s, 1] = bias[s], hitting_time[s]
        if s == 0:  # the reference state: its bias and hitting time are taken off all, below
            bias[s], hitting_time[s] = total, slots
        elif leaves > 0:
            bias[s], hitting_time[s] = total / leaves, slots / leaves
        else:
            bias[s], hitting_time[s] = bias[s] + total, hitting_time[s] + slots
    bias_0, hitting_time_0 = bias[0], hitting_time[0]
    step, change = bias_0 / max(hitting_time_0, 1.0), 0.0
    for s in range(len(rewards)):
        hitting_time[s] = _DAMPING * (hitting_time[s] - hitting_time_0) + (1 - _DAMPING) * old[s, 1]
        bias[s] = old[s, 0] + _DAMPING * (bias[s] - bias_0 - old[s, 0]) - step * hitting_time[s]
        change = max(change, abs(bias[s] - old[s, 0]))
    return gain + step, change


@kernel
def _residuals(
    start: np.ndarray,
    to: np.ndarray,
    probability: np.ndarray,
    bias: np.ndarray,
    fixed: bool,
    residual: np.ndarray,
    magnitude: np.ndarray,
) -> None:
    """Ph − h, by compensated summation, and the `magnitude` that scales its rounding error.

    Unless h is `fixed`, the magnitude also covers the precision to which h itself can be stored.
    """
    for s in range(len(residual)):
        total, compensation, magnitude[s] = 0.0, 0.0, 0.0
        for j in range(np.uint64(start[s]), np.uint64(start[s + 1])):
            if to[j] != s:  # a self-loop adds exactly 0
                there, here = bias[to[j]], bias[s]
                total, compensation = compensated_add(
                    total, compensation, probability[j] * (there - here)
                )
                size = abs(there - here) if fixed else abs(there) + abs(here)
                magnitude[s] += probability[j] * (
                    size + (to[j] < 0) * (reward_magnitude(there) - abs(there))
                )
        residual[s] = total + compensation


@kernel
def _sweep_visits(
    start: np.ndarray,
    to: np.ndarray,
    probability: np.ndarray,
    arriving: np.ndarray,
    returning: np.ndarray,
    visits: np.ndarray,
) -> None:
    """One Gauss–Seidel sweep of the balance equations, from the empty chain to the oldest links.

    The flow into later states is added to `arriving`, and that into earlier ones to `returning`.
    """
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
def _multiply_rows(
    first: Rows, then: Rows, place: np.ndarray, compensation: np.ndarray, out: Rows
) -> None:
    """Gustavson's method. `place` has each column's latest entry, and −1 before its first."""
    start, to, probability = out
    start[0] = end = 0
    for row in range(len(start) - 1):
        begin = end
        for j in range(first.start[row], first.start[row + 1]):
            for k in range(then.start[first.to[j]], then.start[first.to[j] + 1]):
                column, term = then.to[k], first.probability[j] * then.probability[k]
                at = place[column]
                if at < begin:
                    place[column], to[end], probability[end] = end, column, term
                    compensation[end - begin] = 0.0
                    end += 1
                else:
                    probability[at], compensation[at - begin] = compensated_add(
                        probability[at], compensation[at - begin], term
                    )
        for at in range(begin, end):
            probability[at] += compensation[at - begin]
        start[row + 1] = end


def chained(first: Rows, then: Rows) -> Rows:
    """The product of two transition matrices. The sum of an entry's terms is rounded once."""
    most = int(np.diff(then.start)[first.to].sum())
    columns = int(then.to.max(initial=0)) + 1 - int(then.to.min(initial=0))
    out = Rows(np.empty(len(first.start), np.int64), np.empty(most, np.int32), np.empty(most))
    _multiply_rows(first, then, np.full(columns, -1), np.empty(columns), out)
    return Rows(out.start, out.to[: out.start[-1]], out.probability[: out.start[-1]])


class MarkovChain:
    """A policy's Markov chain on slot states. `rows` is P, and `rounding` is from `gain.rounding`.

    The gain, bias and visits are defined for a policy that delivers with probability 1.
    """

    _change = math.inf  # the largest change in a sweep, when progress was last checked

    def __init__(self, rows: Rows, rounding: float) -> None:
        self.rows = rows
        self.count = len(rows.start) - 1
        self._rounding = rounding
        self._sweeps = 0

    def __getstate__(self) -> dict[str, Any]:
        return {name: kept for name, kept in vars(self).items() if name != "_system"}

    def improve(self, iterate: Iterate, rewards: np.ndarray | None = None) -> None:
        """A round of partial policy evaluation. `rewards` are by state, beside the deliveries'."""
        rewards = iterate.perturbation if rewards is None else iterate.perturbation + rewards
        if self._sweeps >= _SWEEPS_BEFORE_DIRECT:
            correction = self._solved(self.backup(iterate)[0] + rewards - iterate.gain)
            if correction is not None:
                iterate.gain += correction[0]
                iterate.bias[1 : self.count] += correction[1:]
                return
        old, enough = np.empty((self.count, 2)), None
        for _ in range(_SWEEPS_PER_ROUND):  # or until the changes have shrunk a hundredfold
            iterate.gain, change = _sweep_bias(
                *self.rows, rewards, iterate.gain, iterate.bias, iterate.hitting_time, old
            )
            self._sweeps += 1
            if self._sweeps % _SWEEPS_BEFORE_DIRECT == 0:
                self._require_progress(change)
            enough = enough or max(change / 100, abs(iterate.gain) * TOLERANCE / 100)
            if change <= enough:
                break

    def backup(self, iterate: Iterate, fixed: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The residual Ph − h, and a bound on the rounding error of each entry."""
        residual, magnitude = np.empty(self.count), np.empty(self.count)
        _residuals(*self.rows, iterate.bias, fixed, residual, magnitude)
        return residual, magnitude * self._rounding

    def gain(
        self, reward: np.ndarray, report: Callable[[float], None]
    ) -> tuple[GainBounds, Iterate]:
        """Bounds on the policy's gain, and its bias, for this `reward` by a delivery's age."""
        iterate, self._change = Iterate.start(self.count, reward), math.inf
        backup, improve = partial(self.backup, iterate), partial(self.improve, iterate)
        bounds = tighten_bounds(iterate, backup, improve, report)
        if bounds.width > TOLERANCE:
            bounds = min(bounds, self._refine(iterate, report), key=lambda one: one.width)
        return bounds, iterate

    def visits(self) -> np.ndarray:
        """The mean number of slots that an episode begins in each state."""
        inflow, visits, self._change = np.eye(1, self.count)[0], np.zeros(self.count), math.inf
        for sweeps in itertools.count(1):
            before, returning = visits.copy(), np.zeros(self.count)
            _sweep_visits(*self.rows, inflow.copy(), returning, visits)
            inflow += _DAMPING * (returning / returning.sum() - inflow)
            if np.all(abs(visits - before) <= 1e-12 * visits + 1e-300):
                break
            if sweeps % _SWEEPS_BEFORE_DIRECT == 0:
                self._require_progress(abs(visits - before).max() / visits.max())
            slow = max(sweeps, self._sweeps) >= _SWEEPS_BEFORE_DIRECT
            if slow and sweeps % _SWEEPS_PER_ROUND == 0:
                inflow = self._refined_inflow(inflow, visits)
        return visits / (visits @ self.rows.sums(self.rows.to < 0))

    def matrix(self) -> Any:
        """P as a SciPy matrix. A row falls short of 1 by the probability of a delivery."""
        from scipy.sparse import csr_array

        stays = self.rows.to >= 0
        entries = self.rows.probability[stays], (self.rows.owners()[stays], self.rows.to[stays])
        return csr_array(entries, shape=(self.count, self.count))

    def _refine(self, iterate: Iterate, report: Callable[[float], None]) -> GainBounds:
        """Iterative refinement past double precision: fix h, and solve for a small remainder."""
        rewards, error = self.backup(iterate, fixed=True)
        remainder = Iterate.start(self.count, np.zeros(len(iterate.bias) - self.count))
        remainder.gain, remainder.hitting_time = iterate.gain, iterate.hitting_time

        def backup() -> tuple[np.ndarray, np.ndarray]:
            residual, more = self.backup(remainder)
            return rewards + residual, error + more

        bounds = tighten_bounds(
            remainder, backup, partial(self.improve, remainder, rewards), report
        )
        iterate.gain = remainder.gain
        return bounds

    def _refined_inflow(self, inflow: np.ndarray, visits: np.ndarray) -> np.ndarray:
        """The returning flow after a step of iterative refinement. Sweeps then mend rare states."""
        rows, owners = self.rows, self.rows.owners()
        to, moves = rows.to.clip(0), rows.probability * (rows.to != owners)
        flow = visits[owners] * moves
        excess = np.bincount(to, flow, self.count) - np.bincount(owners, flow, self.count)
        excess[0] = 0  # this equation keeps the sum of the visits
        if (correction := self._solved(excess, transposed=True)) is None:
            return inflow
        returns = (to < owners) | (to == 0)
        flow = (visits + correction).clip(0)[owners] * rows.probability * returns
        return np.bincount(to, flow, self.count) / flow.sum()

    def _solved(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray | None:
        return self._system.solve(rhs, transposed) if self._system else None

    def _require_progress(self, change: float) -> None:
        earlier, self._change = self._change, change
        if 1e-12 < earlier / 2 < change and (not self._system or self._system.out_of_memory):
            raise TooLargeError(
                f"The policy's {self.count:,} states mix too slowly for iteration, and a direct "
                "solve does not fit in the free memory. Give a smaller n or cutoff, or estimate "
                "the policy's time with `simulate`."
            )

    @cached_property
    def _system(self) -> LinearSystem | None:
        """The Poisson equation's matrix, if it fits: I − P, with g's ones in h(empty)'s column."""
        from scipy import sparse

        if not factors_fit(self.count, len(self.rows.to) + 2 * self.count):
            return None
        moves = self.matrix()
        moves -= sparse.diags_array(moves.diagonal())
        leaves = sparse.diags_array(self.rows.sums(self.rows.to != self.rows.owners()))
        ones = sparse.csc_array(np.ones((self.count, 1)))
        return LinearSystem(sparse.hstack([ones, (leaves - moves).tocsc()[:, 1:]], format="csc"))
