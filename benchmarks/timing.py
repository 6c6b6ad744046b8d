"""Timing, and the table of ratios that the benchmarks print."""

import time
from collections.abc import Callable
from dataclasses import dataclass


def best_times(*works: Callable[[], object], rounds: int = 5) -> list[float]:
    """The least seconds that each takes. They take turns, so that a slow spell meets them all."""
    best = [float("inf")] * len(works)
    for _ in range(rounds):
        for k, work in enumerate(works):
            start = time.perf_counter()
            work()
            best[k] = min(best[k], time.perf_counter() - start)
    return best


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


@dataclass
class Ratio:
    """Our seconds beside a peer's. The target is a least speed-up, or else a most slow-down."""

    work: str
    ours: float
    peer: str
    theirs: float
    faster: float | None = None
    within: float | None = None

    def cells(self) -> list[str]:
        speed_up = self.theirs / self.ours
        ratio, target, met = f"{speed_up:.1f}× faster", "", True
        if self.faster:
            target, met = f"≥ {self.faster:g}×", speed_up >= self.faster
        if self.within:
            ratio, target, met = (
                f"{1 / speed_up:.2f}× the time",
                f"≤ {self.within:.3g}×",
                1 / speed_up <= self.within,
            )
        return [
            self.work,
            self.peer,
            duration(self.ours),
            duration(self.theirs),
            ratio,
            target + " MISSED" * (not met),
        ]
