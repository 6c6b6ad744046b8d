"""Numbers, lists and ranges as people type them. Each error names its flag."""

import math
import re
from decimal import Decimal

from repeater_gym.exact.grid import MAX_CHAINS
from repeater_gym.support import checks
from repeater_gym.support.errors import TooLargeError

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?", re.ASCII | re.IGNORECASE)
_NO_CUTOFF = ("none", "inf", "infinity")


def _decimal(flag: str, text: str) -> Decimal:
    if not _NUMBER.fullmatch(text.strip()) or not math.isfinite(float(text)):
        hint = " If that is a decimal comma, write a point." if re.search(r"\d,\d", text) else ""
        raise ValueError(f"{flag} is {checks.shown(text)}. Give a number, such as 2 or 0.9.{hint}")
    return Decimal(text.strip())


def _plain(value: Decimal) -> int | float:
    return int(value) if value == value.to_integral_value() else float(value)


def number(flag: str, text: str) -> int | float:
    return _plain(_decimal(flag, text))


def count(flag: str, text: str, least: int = 1) -> int:
    return checks.whole(flag, number(flag, text), least)


def budget(text: str | None) -> int | None:
    return None if text is None else count("--steps", text)


def cutoff(flag: str, text: str) -> int | float | None:
    if text.strip().lower() in _NO_CUTOFF:
        return None
    if not _NUMBER.fullmatch(text.strip()):
        raise ValueError(f"{flag} is {checks.shown(text)}. Give a whole number of slots, or none.")
    return number(flag, text)


def probabilities(flag: str, text: str) -> float | tuple[float, ...]:
    """One probability, or an uneven chain's, with commas between."""
    parts = [part.strip() for part in text.split(",")]
    if len(parts) > 1 and "0" in parts[:-1]:  # 0 is no probability, so this is no list of them
        raise ValueError(
            f"{flag} is {checks.shown(text)}, which looks like a decimal comma. Write a point, "
            "as in 0.9: commas separate the values of an uneven chain."
        )
    values = tuple(number(flag, part) for part in parts)
    return values if len(values) > 1 else values[0]


def spread(flag: str, texts: list[str], needs_step: bool) -> list[str]:
    """A sweep's values: each text is one value, or a range START:STOP[:STEP] with both ends."""
    values: list[str] = []
    for text in texts:
        values += map(str, _range(flag, text, needs_step)) if ":" in text else [text]
    return values


def _range(flag: str, text: str, needs_step: bool) -> list[int | float]:
    parts = [_decimal(flag, part) for part in text.split(":")]
    if len(parts) == 2 and not needs_step:
        parts.append(Decimal(1))
    if len(parts) != 3 or parts[0] > parts[1] or parts[2] <= 0:
        example = "0.3:0.9:0.1" if needs_step else "2:6 or 2:10:2"
        raise ValueError(
            f"{flag} is {checks.shown(text)}. Give a range as START:STOP:STEP, with START ≤ STOP "
            f"and STEP above 0, such as {example}."
        )
    start, stop, step = parts
    if (stop - start) / step >= MAX_CHAINS:
        raise TooLargeError(
            f"{flag} is {checks.shown(text)}, past a sweep's limit of {MAX_CHAINS:,} chains. "
            "Give a larger step, or split the range."
        )
    return [_plain(start + k * step) for k in range(int((stop - start) / step) + 1)]
