"""`simulate` where links are a thousand times as rare, and memories last as much longer."""

from collections.abc import Iterator
from functools import partial

from timing import Ratio, best_times

from repeater_gym import Chain, simulate


def ratios() -> Iterator[Ratio]:
    chains = Chain(5, 1e-5, 0.5, 200_000), Chain(5, 0.01, 0.5, 200)
    for name in ("swap-asap", "doubling"):
        works = [partial(simulate, chain, name, 30_000, 0, threads=1) for chain in chains]
        rare, common = best_times(*works)
        yield Ratio(f"simulate {name} at p=1e-5", rare, "at p=0.01, same p × cutoff", common)


if __name__ == "__main__":
    for ratio in ratios():
        print(*ratio.cells(), sep="   ")
