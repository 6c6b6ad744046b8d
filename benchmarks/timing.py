"""Timing, and the table of ratios that the benchmarks print."""

import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from repeater_gym.drawing.formatting import table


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
        if seconds >= 0.9995 * size:  # which rounds to 1
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


@dataclass
class Ratio:
    """Our seconds beside a peer's. `rival` says that the peer is a way to do the same work."""

    work: str
    ours: float
    peer: str
    theirs: float
    rival: bool = False

    def cells(self) -> list[str]:
        share = self.ours / self.theirs
        ratio = f"{1 / share:.1f}× as fast" if self.rival else f"{share:.2f}× the time"
        return [self.work, self.peer, duration(self.ours), duration(self.theirs), ratio]


def print_table(ratios: Iterable[Ratio]) -> None:
    """Reports each ratio on stderr as it is timed, and prints them all at the end."""
    rows = []
    for ratio in ratios:
        print(f"timed: {ratio.work}, beside {ratio.peer}", file=sys.stderr)
        rows.append(ratio.cells())
    print(table(["work", "peer", "ours", "theirs", "ratio"], rows, names=2))
