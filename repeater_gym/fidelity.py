"""Fidelity, by the paper's Werner-state model.

A link of fidelity F has the Werner parameter w = (4F − 1)/3. A slot in memory multiplies w by
exp(−1/tau), and a swap multiplies the w of the links that it joins. So a link over k segments has

    w = w_new^k · exp(−t/tau),

where its storage time t counts those slots, and adds up under swaps. The kernels carry t. Where a
swap adds the ages too, a link's age is its storage time, and so a state tells its fidelities.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from repeater_gym.support import checks

SWAP_AGES = ("max", "sum")
_LEAST_WERNER_FOR_KEY = 0.7799442711232809  # where `secret_fraction` reaches 0


def _checked_fidelity(name: str, value: Any) -> float:
    kind = "a fidelity above 0.25 and at most 1, such as 0.95"
    return checks.within(name, checks.as_held(value), 0.25, 1, kind)


def _log_werner(fidelity: float) -> float:
    return math.log1p(4 * (fidelity - 1) / 3)


@dataclass(frozen=True)
class Noise:
    f_new: float
    tau: float

    def log_werner(self, n: int, storage_time: Any) -> Any:
        """Of a delivery over n nodes."""
        return (n - 1) * _log_werner(self.f_new) - storage_time / self.tau

    def delivered_fidelity(self, n: int, storage_time: Any) -> Any:
        return 0.25 + 0.75 * np.exp(self.log_werner(n, storage_time))


def checked_noise(f_new: Any, tau: Any) -> Noise:
    tau = checks.as_held(tau)
    lifetime = checks.within("tau", tau, 0, math.inf, "the memories' lifetime in slots, above 0")
    return Noise(_checked_fidelity("f_new", f_new), lifetime)


def optional_noise(f_new: Any, tau: Any) -> Noise | None:
    """The noise, if either of its numbers was given: then both must be."""
    return None if f_new is None and tau is None else checked_noise(f_new, tau)


def cutoff_for_fidelity(
    *, n: int, f_new: float, f_min: float, tau: float, swap_age: str = "max"
) -> int | None:
    """The largest cutoff with which every delivery has a fidelity of at least `f_min`.

    With the paper's ages, all n−1 links may at worst wait for the whole cutoff before they swap.
    With summed ages they share one cutoff, which can then be about n−1 times as long.
    Memories that never decay (`tau=math.inf`) need no cutoff, and give `None`.

    Args:
        n: The number of nodes.
        f_new: The fidelity of a newly generated link.
        f_min: The fidelity that every delivery must reach.
        tau: The memories' lifetime, in slots.
        swap_age: The chain's rule of age, "max" or "sum".
    """
    n, noise = checks.nodes(n), checked_noise(f_new, tau)
    f_min = _checked_fidelity("f_min", f_min)
    sharing = n - 1 if checks.one_of("swap_age", swap_age, SWAP_AGES) == "sum" else 1
    # The allowance keeps a cutoff that meets the bound exactly from being lost to rounding.
    spare = _log_werner(noise.f_new) - _log_werner(f_min) / (n - 1) + 1e-15
    if spare < 0:
        raise ValueError(
            f"f_min is {f_min}, but {n} nodes with f_new={noise.f_new} reach a fidelity of "
            f"{noise.delivered_fidelity(n, 0):.6g} at best, with cutoff 0. "
            "Lower f_min, raise f_new, or use fewer nodes."
        )
    return None if noise.tau == math.inf else math.floor(noise.tau * spare * sharing)


def secret_fraction(fidelity: Any) -> Any:
    """The secret bits that BB84 makes of a Werner state, for long keys. It takes arrays too.

    That is max(0, 1 − 2h(e)), where e = 2(1 − F)/3 and h is the binary entropy.
    """
    try:
        given = np.asarray(checks.as_held(fidelity), float)
    except (TypeError, ValueError):
        given = np.array(math.nan)
    if not ((given >= 0) & (given <= 1)).all():
        raise ValueError(f"fidelity is {checks.shown(fidelity)}. Give fidelities from 0 to 1.")
    return checks.plain(_fraction_at(2 * (1 - given) / 3))


def _fraction_at(errors: Any) -> Any:
    errors = np.clip(errors, 1e-300, 0.5)
    entropy = -(errors * np.log(errors) + (1 - errors) * np.log1p(-errors)) / math.log(2)
    return np.maximum(1 - 2 * entropy, 0)


@dataclass(frozen=True)
class SecretKey:
    """The objective under which a delivery's reward is the `secret_fraction` of its fidelity.

    Args:
        f_new: The fidelity of a newly generated link.
        tau: The memories' lifetime, in slots.
    """

    f_new: float
    tau: float

    def __post_init__(self) -> None:
        for name, value in vars(checked_noise(self.f_new, self.tau)).items():
            object.__setattr__(self, name, value)


def noise_of(key: SecretKey) -> Noise:
    return Noise(key.f_new, key.tau)


def key_bits(key: SecretKey, n: int, storage_time: Any) -> Any:
    """A delivery's secret fraction, to within a few units in the last place of 1."""
    return _fraction_at(-np.expm1(noise_of(key).log_werner(n, storage_time)) / 2)


def check_gives_key(key: SecretKey, n: int) -> None:
    if not key_bits(key, n, 0) > 0:
        least = 0.25 + 0.75 * _LEAST_WERNER_FOR_KEY ** (1 / (n - 1))
        raise ValueError(
            f"f_new is {key.f_new}, with which {n} nodes can give no key: even a delivery of new "
            f"links has a fidelity of only {noise_of(key).delivered_fidelity(n, 0):.4f}. "
            f"Give an f_new of at least {math.ceil(least * 1e6) / 1e6}, or fewer nodes."
        )


def oldest_age_with_key(key: SecretKey, n: int) -> int:
    spare = noise_of(key).log_werner(n, 0) - math.log(_LEAST_WERNER_FOR_KEY)
    age = math.floor(key.tau * spare)
    return next((one for one in (age + 1, age) if key_bits(key, n, one) > 0), max(age - 1, 0))
