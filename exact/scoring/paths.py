"""Which states of a Markov chain lead to which, whatever the probabilities."""

from typing import Any

import numpy as np

from repeater_gym.exact.building.transitions import Rows
from repeater_gym.support.jit import kernel


@kernel
def _spread(start: np.ndarray, to: np.ndarray, probability: np.ndarray, found: np.ndarray) -> int:
    """Mark each state that leads to a marked one, from the oldest links down. Returns how many."""
    marked = 0
    for s in range(len(start) - 2, -1, -1):
        j = start[s]
        while not found[s] and j < start[s + 1]:
            found[s] = found[to[j]] and probability[j] > 0
            marked, j = marked + found[s], j + 1
    return marked


def leads_to(rows: Rows, states: Any = False, ends: Any = False) -> np.ndarray:
    """The states that may come to one of the marked `states`, or of the marked `ends`.

    Each is a mask, or one truth value for all. An end is a negative column, by a delivery's age.
    """
    count = len(rows.start) - 1
    found = np.empty(count + (np.size(ends) if np.ndim(ends) else -rows.to.min(initial=0)), bool)
    found[:count], found[count:] = states, np.flip(ends)
    while _spread(*rows, found):
        pass
    return found[:count]


def graph_of(rows: Rows) -> Any:
    """Which state leads to which, as a SciPy matrix. A last state stands for every delivery."""
    from scipy.sparse import csr_array

    count = len(rows.start) - 1
    edges = rows.owners().astype(np.int32), np.where(rows.to < 0, count, rows.to)
    return csr_array((np.ones(len(rows.to), bool), edges), shape=(count + 1, count + 1))


def closed_classes(rows: Rows) -> np.ndarray:
    """For each state, the number of its closed class, or −1. A chain never leaves such a class."""
    from scipy.sparse.csgraph import connected_components

    graph = graph_of(rows).tocoo()
    classes, label = connected_components(graph, connection="strong")
    numbers = np.arange(classes)
    numbers[label[graph.row][label[graph.row] != label[graph.col]]] = -1
    return numbers[label[:-1]]
