"""A discounted problem, as one of average reward.

To discount by gamma is to stop before each slot with probability 1 − gamma (Puterman, section 5.3).
Let a stop lead back to the empty chain. Then the optimality equation is h + g = gamma · Lh, which
has the greedy policies of the discounted one: its solution differs from the discounted values,
times gamma, by a constant.
"""

import numpy as np

from repeater_gym.exact.building.transitions import Rows


def with_stops(rows: Rows, gamma: float, to: int) -> Rows:
    """Rows that add up to `gamma`, each with one more entry, which takes the rest to `to`."""
    if gamma == 1:
        return rows
    first = rows.start[:-1]
    return Rows(
        rows.start + np.arange(len(rows.start)),
        np.insert(rows.to, first, to),
        np.insert(rows.probability, first, 1 - gamma),
    )
