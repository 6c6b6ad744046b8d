"""From kilometres and seconds to the probabilities and slots in which a `Chain` is written."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from repeater_gym.support import checks

KM_A_SECOND = 200_000  # of light in fibre
_FINITE = sys.float_info.max
_ZERO_TOO = -math.ulp(0)


@dataclass(frozen=True)
class Hardware:
    """A laboratory's figures, which give `p`, `tau`, and the `slot` in seconds.

    Args:
        km: The length of one segment's fibre. For an uneven chain, one for each segment.
        efficiency: The probability that an attempt would succeed if the fibre lost nothing: one
            number, or one for each segment.
        coherence: The seconds in which a stored pair's Werner parameter falls to 1/e. That is
            half of one memory's time, if both decay. Only `tau` needs it.
        slot: The seconds from one attempt to the next. By default, light goes to the midpoint
            of the longest segment, and a herald comes back.
        loss: The fibre's loss, in dB/km.
    """

    km: float | tuple[float, ...]
    efficiency: float | tuple[float, ...]
    coherence: float | None = None
    slot: float = None  # type: ignore[assignment]
    loss: float = 0.2
    # The slot that `km` gave, by which `dataclasses.replace` knows to work out a new one.
    _default_slot: float | None = field(default=None, repr=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        km = _by_segment("km", self.km, _length)
        efficiency = _by_segment("efficiency", self.efficiency, _efficiency)
        if isinstance(km, tuple) and isinstance(efficiency, tuple) and len(km) != len(efficiency):
            raise ValueError(
                f"km has {len(km)} values, but efficiency has {len(efficiency)}. "
                "Give one value, or one for each segment."
            )
        coherence, slot = checks.as_held(self.coherence), checks.as_held(self.slot)
        if coherence is not None:
            kind = "the stored pair's lifetime in seconds, above 0, such as 0.1"
            coherence = checks.within("coherence", coherence, 0, math.inf, kind)
        default = None
        if slot is None or (checks.is_number(slot) and slot == self._default_slot):
            slot = default = float(np.max(km)) / KM_A_SECOND
            if not slot:
                raise ValueError(f"km is {km}, so a slot would take no time. Give slot too.")
        kind = "the seconds from one attempt to the next, above 0, such as 1e-4"
        slot = checks.within("slot", slot, 0, _FINITE, kind)
        kind = "the fibre's loss in dB/km, 0 or more, such as 0.2"
        loss = checks.within("loss", checks.as_held(self.loss), _ZERO_TOO, _FINITE, kind)
        checked = km, efficiency, coherence, slot, loss, default
        for name, value in zip(self.__dataclass_fields__, checked, strict=True):
            object.__setattr__(self, name, value)
        if not np.min(self.p) > 0:
            raise ValueError(
                f"km is {checks.shown(km)}, through which no light comes at loss={loss} dB/km. "
                "Give the length of one segment in kilometres, such as 20."
            )

    @property
    def p(self) -> float | tuple[float, ...]:
        """The probability that a segment generates a link in a slot."""
        pairs = np.broadcast(self.km, self.efficiency)
        probabilities = [float(share) * 10 ** (-self.loss * float(km) / 10) for km, share in pairs]
        return tuple(probabilities) if pairs.ndim else probabilities[0]

    @property
    def tau(self) -> float:
        """The stored pair's lifetime, in slots."""
        if self.coherence is None:
            raise ValueError(
                "coherence is None, so the hardware has no tau. "
                "Give the stored pair's lifetime in seconds, such as 0.1."
            )
        return self.coherence / self.slot


def _length(name: str, value: Any) -> float:
    kind = "the length of one segment in kilometres, such as 20"
    return checks.within(name, value, _ZERO_TOO, _FINITE, kind)


def _efficiency(name: str, value: Any) -> float:
    return checks.within(name, value, 0, 1, "a probability above 0 and at most 1, such as 0.01")


def _by_segment(name: str, given: Any, check: Callable[[str, Any], float]) -> Any:
    given = checks.as_held(given)
    if isinstance(given, str | bytes) or not isinstance(given, Sequence) or not given:
        return check(name, given)
    values = tuple(check(f"{name}[{k}]", checks.as_held(one)) for k, one in enumerate(given))
    return values if len(values) > 1 else values[0]
