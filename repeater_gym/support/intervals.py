"""95% confidence intervals from independent episodes, which also hold where events are rare.

The estimate is a ratio r = Σx / Σt, such as secret bits over slots. A mean has every t = 1.

Where the residuals x − r·t are many, varied and little skewed, the interval is Student's t, by the
delta method (Asmussen and Glynn, *Stochastic Simulation*, section IV.4). Elsewhere their variance
says too little, since it leaves out the episodes that did not happen to occur. Each end then also
reaches as far as Gaffke's bound: the 97.5% quantile of the ratio under random exponential weights,
with one extreme episode added. For episodes of two kinds, that is the Clopper-Pearson interval.

`benchmarks/intervals.py` counts how often the intervals hold the truth.
"""

import math
from typing import NamedTuple

import numpy as np

_LEVEL = 0.975
_LEAST_VARIED = 100  # episodes that differ from the median one
_EPISODES_PER_SQUARED_SKEW = 20  # after Cochran's rule for the normal approximation


class Episode(NamedTuple):
    value: float
    length: float = 1.0


def mean_interval(values: np.ndarray, least: float, most: float) -> tuple[float, float]:
    """Of the mean, if an episode of a kind that was not seen would lie from `least` to `most`."""
    lengths = np.broadcast_to(1.0, len(values))
    return ratio_interval(values, lengths, Episode(least), Episode(most))


def ratio_interval(
    values: np.ndarray, lengths: np.ndarray, lowest: Episode, highest: Episode
) -> tuple[float, float]:
    """Of Σ `values` / Σ `lengths`, with the episodes that would pull it furthest down and up.

    It may reach past what is possible, so the caller clips it. One episode gives (−inf, inf).
    """
    from scipy.special import stdtrit

    if (count := len(values)) < 2:
        return -math.inf, math.inf
    total = float(lengths.sum(dtype=float))
    ratio = float(values.sum(dtype=float)) / total
    residuals = values - ratio * lengths
    squares, cubes = _sum_of_products(*[residuals] * 2), _sum_of_products(*[residuals] * 3)
    half = float(stdtrit(count - 1, _LEVEL)) * math.sqrt(squares * count / (count - 1)) / total
    varied = np.count_nonzero(residuals != np.median(residuals))
    if varied >= _LEAST_VARIED and _EPISODES_PER_SQUARED_SKEW * cubes**2 < squares**3:
        return ratio - half, ratio + half
    # powers[k − 1] has the coefficients of Σ (residual + y · length)^k, a polynomial in y.
    powers = [
        [
            math.comb(k, j) * _sum_of_products(*[residuals] * (k - j), *[lengths] * j)
            for j in range(k + 1)
        ]
        for k in (1, 2, 3)
    ]
    low, high = (_gaffkes_bound(ratio, powers, extreme) for extreme in (lowest, highest))
    return min(ratio - half, low), max(ratio + half, high)


def _sum_of_products(*factors: np.ndarray) -> float:
    return float(np.einsum(",".join("i" * len(factors)) + "->", *factors, dtype=float))


def _gaffkes_bound(ratio: float, powers: list[list[float]], extreme: Episode) -> float:
    """The r, toward `extreme`, that the weighted ratio passes with a probability of 2.5%."""
    from scipy.optimize import brentq

    reach = extreme.value / extreme.length - ratio

    def excess(share: float) -> float:
        y, own = -share * reach, (1 - share) * extreme.length
        mean, squares, cubes = (
            sum(term * y**j for j, term in enumerate(power)) / reach**k + own**k
            for k, power in enumerate(powers, 1)
        )
        return _upper_quantile(mean, max(squares, 0), 2 * cubes)

    if abs(reach) <= 1e-12 * abs(ratio) + 1e-99 or excess(0) <= 0:
        return ratio
    return ratio + reach * (1 if excess(1) >= 0 else brentq(excess, 0, 1, xtol=1e-18, rtol=1e-7))


def _upper_quantile(mean: float, variance: float, third: float) -> float:
    """Of the shifted gamma distribution, Pearson's type III, that has these three cumulants."""
    from scipy.special import gammaincinv, ndtri

    if third**2 <= 1e-8 * variance**3 or not variance:
        return mean + ndtri(_LEVEL) * math.sqrt(variance)
    shape, scale = 4 * variance**3 / third**2, third / (2 * variance)
    return mean + scale * (gammaincinv(shape, _LEVEL if third > 0 else 1 - _LEVEL) - shape)
