"""`exact.approximate` beside the proven optimum, on chains that can still be solved.

    python benchmarks/accuracy.py [FILE]

It needs 5 GiB and about half an hour of one core. FILE keeps the proven rates for the next run.
It fails if any `uncertainty` does not cover its error.
"""

import json
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from repeater_gym import Chain, exact
from repeater_gym.drawing.formatting import table

KINDS = ("the paper's ages", "uneven, discards", "summed ages", "secret key")
# p × cutoff, and p_s
GRID = [(0.3, 0.5), (1, 0.9), (2, 0.2), (2, 0.5), (4, 0.5), (7, 0.8), (10, 0.5), (30, 0.5)]


class Result(NamedTuple):
    chain: Chain
    error: float
    gap: float
    uncertainty: float


def chain_of(kind: str, n: int, cutoff: int, tries: float, p_s: float) -> Chain:
    chain = Chain(n, tries / cutoff, p_s, cutoff)
    if kind == "uneven, discards":
        shares = (1, 0.4, 0.7, 0.25, 0.9)[: n - 1]
        return replace(chain, p=[share * tries / cutoff for share in shares], discard=True)
    if kind == "secret key":  # with the tau that makes this cutoff the greatest age with key
        tau = 1000 * (cutoff + 0.5) / Chain.for_key(n, f_new=0.99, tau=1000).cutoff
        return Chain.for_key(n, chain.p, p_s, f_new=0.99, tau=tau, cutoff=cutoff)
    return replace(chain, swap_age="sum" if kind == "summed ages" else "max")


def cases() -> Iterator[tuple[int | None, str, int, int, float, float]]:
    """`max_cutoff`, and then the arguments of `chain_of`."""
    for n, cutoff in ((3, 1000), (4, 200), (5, 50)):
        yield from ((24, kind, n, cutoff, *point) for kind in KINDS for point in GRID)
    even = KINDS[:1] + KINDS[2:]
    yield from ((12, kind, 6, 24, tries, 0.5) for kind in even for tries in (1, 6))
    # These are just too large to be simply solved.
    for n, cutoff, many in ((4, 280, [7]), (5, 68, [4, 10]), (6, 28, [4])):
        yield from ((None, kind, n, cutoff, tries, 0.5) for kind in even for tries in many)


def summary(results: list[Result]) -> list[str]:
    figures = (
        max(abs(one.error) for one in results),
        max(one.gap for one in results),
        max(one.uncertainty for one in results),
    )
    share = max(abs(one.error) / one.uncertainty for one in results)
    return [str(len(results)), *(f"{figure:.2%}" for figure in figures), f"{share:.2f}"]


def main(cache: Path | None) -> None:
    truths = json.loads(cache.read_text()) if cache and cache.exists() else {}
    groups = defaultdict(list)
    for most, kind, n, cutoff, tries, p_s in cases():
        chain = chain_of(kind, n, cutoff, tries, p_s)
        if (name := str(chain)) not in truths:
            truths[name] = exact.solve(chain).rate
            if cache:
                cache.write_text(json.dumps(truths))
        near = exact.approximate(chain, max_cutoff=most)
        assert not near.proven
        gap = truths[name] / exact.evaluate(chain, near.policy).rate - 1
        result = Result(chain, near.rate / truths[name] - 1, gap, near.uncertainty)
        print(near.cutoffs, chain, *(f"{one:.3%}" for one in result[1:]), file=sys.stderr)
        nodes = "6" if most == 12 else "3 to 5" if most else "4 to 6"
        regime = (
            "1 to 6"
            if most == 12
            else "up to 2"
            if tries <= 2
            else "4 to 10"
            if tries <= 10
            else "30"
        )
        groups[str(most or "default"), nodes, regime, kind].append(result)
    header = ["max_cutoff", "n", "p × cutoff", "chain", "chains", "error", "policy's gap"]
    rows = [[*group, *summary(results)] for group, results in groups.items()]
    order = [*dict.fromkeys(tuple(row[:3]) for row in rows)]
    rows.sort(key=lambda row: order.index(tuple(row[:3])))
    print(table([*header, "uncertainty", "error / uncertainty"], rows, names=4))
    results = [one for group in groups.values() for one in group]
    worst = max(results, key=lambda one: abs(one.error))
    print(f"\nThe worst error is {worst.error:.2%}, for {worst.chain}.")
    for one in results:
        if abs(one.error) > one.uncertainty:
            sys.exit(f"The uncertainty does not cover the error for {one.chain}.")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else None)
