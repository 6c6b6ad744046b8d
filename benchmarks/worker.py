"""Does the work that `release.Worker` names, with whichever release is on its path."""

import json
import re
import sys
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

import gymnasium as gym
from environments import ID, stepping

import repeater_gym
from repeater_gym import Chain, exact, simulate


def solving(
    n: int, cutoff: int | None, discard: bool = False, swap_age: str = "max"
) -> Callable[[], float | None]:
    """Building included. A chain that is too large gives None."""
    exact.solve(Chain(4, cutoff=55, discard=True))  # compiles what a large chain needs
    structure = next(one for name, one in sys.modules.items() if name.endswith(".structure"))

    def work() -> float | None:
        structure.CACHE.clear()
        try:
            chain = Chain(n, 0.5, 0.5, cutoff, discard, swap_age)
            return exact.solve(chain, progress=False).delivery_time
        except exact.TooLargeError:
            return None

    return work


@cache
def prepared(work: str) -> Callable[[], float | None]:
    known = {"gym": gym, "ID": ID, "Chain": Chain, "exact": exact, "simulate": simulate}
    return eval(work, known | {"solving": solving, "stepping": stepping})


if __name__ == "__main__":
    if Path(sys.argv[1]) not in Path(repeater_gym.__file__).parents:
        sys.exit(f"The package came from {repeater_gym.__file__}, not from {sys.argv[1]}.")
    for line in sys.stdin:
        name, rounds = json.loads(line)
        work, seconds = prepared(name), []
        for _ in range(rounds):
            start = time.perf_counter()
            answer = work()
            seconds.append(time.perf_counter() - start)
        # VmHWM is Linux's. Unlike getrusage's figure, it holds nothing of the parent's.
        peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 2**20
        print(json.dumps({"answer": answer, "seconds": min(seconds), "peak": peak}), flush=True)
