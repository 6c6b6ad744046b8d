"""Which states there are: counted without listing them, and listed.

Under all policies, an empty chain reaches just those slot states in which links do not cross,
all are younger than the cutoff, and a link beneath another is strictly younger than it and
touches neither of its ends. A decision state is one slot older, and may have new short links.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from repeater_gym.chain import Chain
from repeater_gym.exact.memory import too_large
from repeater_gym.slot.keys import field_width, fits_in_key, link_key


@dataclass(frozen=True)
class Size:
    """The unbunched MDP's counts. `outcomes`, of all actions, is a slight overestimate."""

    slot_states: float
    decision_states: float
    outcomes: float


def check_keys_fit(chain: Chain) -> None:
    if chain.swap_age == "sum":
        raise ValueError("The exact solver does not take summed ages yet.")
    if not fits_in_key(chain):
        digits = (chain.n - 1) * math.log10((chain.cutoff or 0) + 2)
        raise too_large(chain, f"it has at least 10^{int(digits)} decision states")


def size_of(chain: Chain) -> Size:
    check_keys_fit(chain)
    return _size(chain.n, chain.cutoff, chain.discard)


@lru_cache(maxsize=256)
def _size(n: int, cutoff: int | None, discard: bool) -> Size:
    """Each count is of rows of blocks laid end to end: gaps, lone links, and runs of links."""
    if n == 2:  # its one link is a delivery
        return Size(1, 2, 3)

    def outcomes(links: list, lasting: list) -> Any:
        # A run has one outcome if it expires anyway, and else two. So has a droppable link.
        blocks = zip(_rows(links, False), _rows(lasting, False), lasting, strict=True)
        return _rows([runs + again - (not discard) * lone for runs, again, lone in blocks])[-1]

    def states(links: list) -> Any:
        return _rows(links)[-1]

    slot_links, _ = _link_counts(n, cutoff, False, states)
    decision_links, _ = _link_counts(n, cutoff, True, states)
    links, lasting = _link_counts(n, cutoff, True, lambda beneath: outcomes(beneath, beneath))
    deliveries = _rows(links, False)[-1]  # these runs have two outcomes at any age
    return Size(states(slot_links), states(decision_links), outcomes(links, lasting) + deliveries)


def _link_counts(
    n: int, cutoff: int | None, deciding: bool, beneath: Callable[[list], Any]
) -> tuple[list, list]:
    """By length, the ways to lay a link with all `beneath` it; and those that last the slot.

    In decision states, links reach the cutoff and no long link is new.
    """
    # counts[k][m] is for links of length k that are younger than m.
    counts = [np.zeros(1 if cutoff is None else cutoff + deciding + 1)]
    for length in range(1, n - 1):
        ways = np.ones_like(counts[0]) * beneath(counts[: max(length - 1, 1)])
        if cutoff is not None:
            ways[0] *= length == 1 or not deciding
            ways = np.concatenate([[0], ways[:-1].cumsum()])
        counts.append(ways)
    counts.append(counts[0])  # none spans the chain
    return [float(count[-1]) for count in counts], [float(count[cutoff or 0]) for count in counts]


def _rows(blocks: list, gaps: bool = True) -> list:
    """By length, the ways to fill it with blocks, of which `blocks[k]` have length k."""
    ways = [1.0]
    for length in range(1, len(blocks)):
        ways.append(gaps * ways[-1] + sum(blocks[k] * ways[-k] for k in range(1, length + 1)))
    return ways


def slot_keys(chain: Chain) -> np.ndarray:
    """Every slot state, the empty one first."""
    width, last = field_width(chain), chain.n - 1
    nothing = np.zeros(1, np.int64)

    @cache
    def between(left: int, right: int, ages: int) -> np.ndarray:
        """The states of the nodes from `left` to `right`, with links younger than `ages`."""
        if left >= right or ages == 0:
            return nothing
        found = [between(left + 1, right, ages)]
        for end in range(left + 1, right + (right - left < last)):
            new = link_key(left, end, 0, width)
            keys = new + np.arange(ages) * (link_key(left, end, 1, width) - new)
            if end - left > 2:
                keys = np.concatenate(
                    [
                        key + between(left + 1, end - 1, 1 if chain.cutoff is None else age)
                        for age, key in enumerate(keys)
                    ]
                )
            found.append(np.add.outer(keys, between(end, right, ages)).ravel())
        return np.concatenate(found)

    keys = between(0, last, 1 if chain.cutoff is None else chain.cutoff)
    between.cache_clear()  # the closure refers to itself, and so would keep its arrays
    return keys
