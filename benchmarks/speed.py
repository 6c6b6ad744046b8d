"""`make bench`: each path's speed as a ratio to a peer's, in the same run."""

import itertools
import sys

import environments
import release
import skipping
import solver

from repeater_gym.drawing.formatting import table

if __name__ == "__main__":
    rows = []
    for ratio in itertools.chain(
        *(part.ratios() for part in (environments, skipping, solver, release))
    ):
        print(f"timed: {ratio.work}, beside {ratio.peer}", file=sys.stderr)
        rows.append(ratio.cells())
    print(table(["work", "peer", "ours", "theirs", "ratio"], rows, names=2))
    print("\nStorm's answers, and those of release 0.1, agreed with ours.")
