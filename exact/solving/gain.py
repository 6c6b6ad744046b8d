"""The rate of pay of the chain that restarts at each delivery, with a proven bracket.

Let a delivery pay 1 and empty the chain. Its gain, the pay per slot, is g = 1/T. For values h on
slot states, with h(empty) = 0 and h(delivered) = 1, let (Lh)(s) be the mean of h one slot after s,
under a fixed policy or under the best action. Then for any h at all,

    min (Lh − h)  ≤  g  ≤  max (Lh − h),

and where the two meet, T(s) = (1 − h(s)) / g. So nothing rests on how h was found: the bracket is
the proof, once each entry of Lh − h is widened by what rounding may have done to it.

All this holds for any pay, such as secret key: then h(delivered) is the pay of that delivery's age.

That allowance is relative to h(s), which may be far above g. Then h is steered to where Lh − h
lies below g by a few allowances, which proves the upper end, and again above g for the lower end.
The steering is a small bonus paid in each state, and barely moves g: states of high h are rare.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from repeater_gym.chain import Chain
from repeater_gym.slot.dynamics import parameters_of
from repeater_gym.support.jit import kernel

TOLERANCE = 1e-9  # the bracket's width, relative to g
_WORST_TOLERANCE = 1e-4  # past this, an error is more use than an answer
_PATIENCE = 40  # rounds that bring no progress, before giving up


class PrecisionError(ValueError):
    """The error bound cannot be met."""


@dataclass
class Iterate:
    """The iterate. Each array has an entry for each slot state, and then one for each delivery.

    `lag` is −∂h/∂g, with which a better g corrects every value at once.
    """

    gain: float
    value: np.ndarray
    lag: np.ndarray
    bonus: np.ndarray

    @classmethod
    def start(cls, count: int, pay: np.ndarray) -> "Iterate":
        """`pay` is by a delivery's age, and at most 1."""
        value = np.concatenate([np.zeros(count), pay[::-1]])
        return cls(0.0, value, np.zeros_like(value), np.zeros(count))


@dataclass(frozen=True)
class Bracket:
    low: float
    high: float

    @property
    def width(self) -> float:
        """Relative to g."""
        return self.high / self.low - 1 if self.low > 0 else math.inf

    def rate(self, gain: float) -> tuple[float, float]:
        """g, and the bound on its absolute error."""
        if self.width > _WORST_TOLERANCE:
            raise PrecisionError(
                "The error bound cannot be met in double precision: it takes at least "
                f"{1 / self.high:.3g} slots to earn a delivery or a secret bit. Give a chain "
                "with larger p or p_s."
            )
        rate = float(min(max(gain, self.low), self.high))
        return rate, max(rate - self.low, self.high - rate) + 4 * math.ulp(rate)

    def delivery_time(self, gain: float) -> tuple[float, float]:
        """T, and the bound on its absolute error."""
        time = 1 / self.rate(gain)[0]
        return time, max(1 / self.low - time, time - 1 / self.high) + 4 * math.ulp(time)


def rate_of(time: float, bound: float) -> tuple[float, float]:
    """1/T, and the bound on its absolute error."""
    return 1 / time, bound / (time * (time - bound)) + math.ulp(1 / time) * (time < math.inf)


def rounding(chain: Chain) -> float:
    """A bound on the relative error of each term of Lh: it meets under 12n + 8 roundings."""
    p, p_s, *_ = parameters_of(chain)
    if np.log10(p).sum() + np.log10(p_s).sum() < -250:
        raise PrecisionError(
            f"The error bound cannot be met in double precision: with {chain}, the probability of a "
            "delivery is too small to represent. Give larger p or p_s."
        )
    return (12 * chain.n + 8) * 2.0**-53


@kernel
def reward_magnitude(pay: float) -> float:
    """What `rounding` is relative to. A pay other than 1 has an error of its own, relative to 1."""
    return abs(pay) + (pay != 1 and pay != 0)


@kernel
def add_exactly(total: float, lost: float, term: float) -> tuple[float, float]:
    """Add to a sum that keeps what rounding took, so that its error does not grow with it."""
    new = total + term
    part = new - total
    return new, lost + ((total - (new - part)) + (term - part))


@kernel
def _extremes(
    residual: np.ndarray, allowance: np.ndarray, bonus: np.ndarray, gain: float
) -> tuple[float, float, float]:
    """The bracket, and how far the worst state is from its equation, beyond its allowance."""
    low, high, unsettled = np.inf, -np.inf, 0.0
    for s in range(len(residual)):
        if not abs(residual[s]) < np.inf:
            return -np.inf, np.inf, np.inf
        low = min(low, residual[s] - allowance[s])
        high = max(high, residual[s] + allowance[s])
        unsettled = max(unsettled, abs(residual[s] + bonus[s] - gain) - allowance[s])
    return low, high, unsettled


def unsettled(iterate: Iterate, residual: np.ndarray, allowance: np.ndarray) -> float:
    """How far the iterate is from solving its equations, in units of what is good enough."""
    distance = _extremes(residual, allowance, iterate.bonus, iterate.gain)[2]
    return distance / (TOLERANCE / 8 * abs(iterate.gain)) if iterate.gain else math.inf


def close_bracket(
    iterate: Iterate,
    backup: Callable[[], tuple[np.ndarray, np.ndarray]],
    improve: Callable[[], None],
    report: Callable[[float], None],
) -> Bracket:
    """Improve the iterate until the bracket is narrow, or has stopped narrowing.

    `backup` returns Lh − h and its allowance for rounding. `report` is told the share done.
    """
    high = 1.0  # a slot delivers at most once
    for steering in (0, 4, -4):
        best, idle = math.inf, 0
        while idle < _PATIENCE:
            improve()
            residual, allowance = backup()
            low, top, _ = _extremes(residual, allowance, iterate.bonus, iterate.gain)
            bracket = Bracket(low, high := min(high, top))
            if bracket.width <= TOLERANCE:
                return bracket
            report(max(0, math.log(min(bracket.width, 1), TOLERANCE)))
            distance = unsettled(iterate, residual, allowance)
            if distance <= 1:
                break
            best, idle = (distance, 0) if distance < 0.999 * best else (best, idle + 1)
        iterate.bonus = (4 if steering == 0 else -4) * allowance
    return bracket
