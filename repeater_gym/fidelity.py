"""Fidelity, by the paper's Werner-state model.

A link of fidelity F has the Werner parameter w = (4F − 1)/3. A slot in memory multiplies w by
exp(−1/tau), and a swap multiplies the w of the links that it joins. So a link over k segments has

    w = w_new^k · exp(−wear/tau),

where its wear counts those slots, and adds up under swaps. The kernels carry w as that integer.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from repeater_gym.chain import MAX_NODES
from repeater_gym.support import checks


def _checked_fidelity(name: str, value: Any) -> float:
    return checks.within(name, value, 0.25, 1, "a fidelity above 0.25 and at most 1, such as 0.95")


def _log_werner(fidelity: float) -> float:
    return math.log((4 * fidelity - 1) / 3)


@dataclass(frozen=True)
class Noise:
    f_new: float
    tau: float

    def delivered_fidelity(self, n: int, wear: Any) -> Any:
        return 0.25 + 0.75 * np.exp((n - 1) * _log_werner(self.f_new) - wear / self.tau)


def checked_noise(f_new: Any, tau: Any) -> Noise:
    lifetime = checks.within("tau", tau, 0, math.inf, "the memories' lifetime in slots, above 0")
    return Noise(_checked_fidelity("f_new", f_new), lifetime)


def optional_noise(f_new: Any, tau: Any) -> Noise | None:
    """The noise, if either of its numbers was given: then both must be."""
    return None if f_new is None and tau is None else checked_noise(f_new, tau)


def cutoff_for_fidelity(*, n: int, f_new: float, f_min: float, tau: float) -> int | None:
    """The largest cutoff with which every delivery has a fidelity of at least `f_min`.

    This is the paper's bound: at worst, all n−1 links wait for the whole cutoff before they swap.
    Memories that never decay (`tau=math.inf`) need no cutoff, and give `None`.

    Args:
        n: The number of nodes.
        f_new: The fidelity of a newly generated link.
        f_min: The fidelity that every delivery must reach.
        tau: The memories' lifetime, in slots.
    """
    n = checks.whole("n", n, 2, MAX_NODES)
    noise = checked_noise(f_new, tau)
    f_min = _checked_fidelity("f_min", f_min)
    # The allowance keeps a cutoff that meets the bound exactly from being lost to rounding.
    spare = _log_werner(noise.f_new) - _log_werner(f_min) / (n - 1) + 1e-15
    if spare < 0:
        raise ValueError(
            f"f_min is {f_min}, but {n} nodes with f_new={noise.f_new} reach a fidelity of "
            f"{noise.delivered_fidelity(n, 0):.6g} at best, with cutoff 0. "
            "Lower f_min, raise f_new, or use fewer nodes."
        )
    return None if noise.tau == math.inf else math.floor(noise.tau * spare)
