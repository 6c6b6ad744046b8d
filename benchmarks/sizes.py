"""`make sizes`: states, time and peak memory by n and cutoff, each in a process of its own."""

import json
import math
import subprocess
import sys

from timing import duration

from repeater_gym import Chain
from repeater_gym.drawing.formatting import table
from repeater_gym.exact.building.states import size_of
from repeater_gym.exact.building.structure import solve_bytes

SIZES = [
    *((n, 2) for n in (5, 7, 8, 9, 10, 11, 12)),
    *(
        (9, 4),
        (8, 6),
        (7, 10),
        (6, 15),
        (5, 30),
        (5, 60),
        (4, 100),
        (4, 300),
        (12, None),
        (13, None),
    ),
]
KNOWN = {
    (8, 2): 263.8137,
    (9, 2): 573.27509,
    (10, 2): 1258.6543,
    (11, 2): 2756.0745,
}  # as in tests/data

# VmHWM is Linux's. Unlike getrusage's figure, it holds nothing of the parent's.
_SOLVE = """
import json, pathlib, re, time
from repeater_gym import Chain, exact
exact.solve(Chain(4, cutoff=20))
start = time.perf_counter()
best = exact.solve({chain!r}, progress=False)
seconds = time.perf_counter() - start
peak = re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1]
print(json.dumps([best.delivery_time, best.error_bound, seconds, int(peak) / 2**20]))
"""


def row(n: int, cutoff: int | None) -> list[object]:
    chain = Chain(n, 0.5, 0.5, cutoff)
    start = [
        n,
        cutoff,
        f"{size_of(chain).decision_states:,.0f}",
        f"{solve_bytes(chain, True) / 2**30:.1f}",
    ]
    done = subprocess.run(
        [sys.executable, "-c", _SOLVE.format(chain=chain)], capture_output=True, text=True
    )
    if "TooLargeError" in done.stderr:
        return [*start, "", "too large", "", ""]
    if done.returncode:
        raise SystemExit(done.stderr)
    time, bound, seconds, peak = json.loads(done.stdout)
    if not math.isclose(time, KNOWN.get((n, cutoff), time), rel_tol=5e-8):
        raise SystemExit(f"{chain} gave {time}, not {KNOWN[n, cutoff]}.")
    return [*start, f"{peak:.1f}", duration(seconds), f"{time:.4f}", f"{bound:.0e}"]


def report(sizes: list[tuple[int, int | None]]) -> None:
    header = [
        "n",
        "cutoff",
        "decision states",
        "estimate, GiB",
        "peak, GiB",
        "time",
        "optimum",
        "bound",
    ]
    print(table(header, [row(*size) for size in sizes], names=0))


if __name__ == "__main__":
    report(SIZES)
