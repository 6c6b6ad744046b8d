"""`make bench`: each path's speed as a ratio to a peer's, in the same run."""

import itertools
import sys

import environments
import sizes
import solver

from repeater_gym.drawing.formatting import table

if __name__ == "__main__":
    rows = []
    for ratio in itertools.chain(environments.ratios(), solver.ratios()):
        print(f"timed: {ratio.work}, beside {ratio.peer}", file=sys.stderr)
        rows.append(ratio.cells())
    print(table(["work", "peer", "ours", "theirs", "ratio"], rows, names=2))
    print("\nStorm's answers agreed with ours. A long chain's memory:\n")
    sizes.report([(11, 2)])
