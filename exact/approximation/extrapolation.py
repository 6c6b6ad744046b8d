"""From the rates on three coarse clocks, and a simulation, to the real rate and its uncertainty.

All errors here are in the logarithm of the rate. `benchmarks/accuracy.py` checks their constants.
"""

import math
from typing import NamedTuple

import numpy as np

from repeater_gym.chain import ages_are_summed
from repeater_gym.exact.approximation.coarsening import CoarsenedChain, useful_cutoff
from repeater_gym.exact.approximation.estimates import STANDARD_ERRORS, Estimate

_USELESS = 0.5  # an error from which on a fit says nothing
_LEAST, _MOST = 5e-4, 20.0


class Fit(NamedTuple):
    log_rate: float
    error: float


def _weights(clocks: list[CoarsenedChain]) -> np.ndarray:
    """Of the clocks' values, in the polynomial through them, where a tick is one slot."""
    ticks = np.array([clock.tick for clock in clocks])
    others = [np.delete(ticks, i) for i in range(len(ticks))]
    return np.array([np.prod((1 - o) / (t - o)) for t, o in zip(ticks, others, strict=True)])


def extrapolated(clocks: list[CoarsenedChain], rates: list[float]) -> Fit:
    """A quadratic in the tick. `rates` are by the clocks' own slots."""
    chain, weights = clocks[0].real, _weights(clocks)
    logs = np.log([rate / clock.tick for clock, rate in zip(clocks, rates, strict=True)])
    value = float(weights @ logs)
    # What a higher degree might add, judged by what the first and the second did.
    bend = 0.25 * abs(value - logs[0]) + 1.5 * abs(value - _weights(clocks[:2]) @ logs[:2])
    # Thresholds fall on whole ticks, which is a noise that the weights magnify.
    ages = (clocks[0].cutoff + 0.5) * (useful_cutoff(chain) + 0.5) / ((chain.cutoff or 0) + 0.5)
    noise = 0.033 if chain.objective else 0.02 if ages_are_summed(chain) else 0.01
    error = math.hypot(bend, noise * (chain.n - 1) ** 2 * (abs(weights).sum() - 1) / ages**2)
    # A segment that nearly always generates within a tick hides its real wait from the fit.
    waits = 1 / np.full(chain.n - 1, chain.p)
    missed = weights @ np.array([clock.tick / clock.p for clock in clocks]) - waits
    error += 2 * abs(missed).sum() / min(waits.max(), useful_cutoff(chain) + 1)
    error *= 1 + (error / 0.1) ** 2  # a large error is itself less sure
    return Fit(value, min(max(float(error), _LEAST), _MOST))


def blended(fit: Fit, run: Estimate | None, ceiling: float, loss: float) -> tuple[float, float]:
    """The rate, and its relative uncertainty.

    `run` is of a policy whose rate is less by a share of about `loss`. No rate passes `ceiling`.
    """
    top = math.log(ceiling)
    value = min(fit.log_rate, top)
    low, high = value - fit.error, min(value + fit.error, top) if fit.error < _USELESS else top
    if run:
        seen, spread = math.log(run.rate), run.uncertainty
        # The policy's rate is a floor. Where it contradicts the fit, the fit's limit is dropped.
        agrees = seen + spread >= low and fit.error < _USELESS
        low = max(low, seen - spread) if agrees else seen - spread
        high = high if seen - spread <= high else top
        high = high if loss else min(high, seen + spread)
        variance = (spread / STANDARD_ERRORS) ** 2 + loss**2
        value += (seen - value) / (1 + variance / (fit.error / 8) ** 2)
        value = min(max(value, low), high)
    return math.exp(value), math.expm1(min(max(value - low, high - value), _MOST))
