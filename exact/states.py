"""Which states there are: counted without listing them, and listed.

Under all policies, an empty chain reaches just those slot states in which links do not cross,
all are younger than the cutoff, and a link beneath another is strictly younger than it and
touches neither of its ends. A decision state is one slot older, and may have new short links.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache

import numpy as np

from ..chain import Chain
from ..keys import field_width, fits_in_key, link_key
from .memory import too_large


@dataclass(frozen=True)
class Size:
    """The unbunched MDP's counts. `outcomes` is an estimate: it leaves out swaps beneath links."""

    slot_states: float
    decision_states: float
    outcomes: float


def check_keys_fit(chain: Chain) -> None:
    if not fits_in_key(chain):
        digits = (chain.n - 1) * math.log10((chain.cutoff or 0) + 2)
        raise too_large(chain, f"it has at least 10^{int(digits)} decision states")


def size_of(chain: Chain) -> Size:
    check_keys_fit(chain)
    return _size(chain.n, chain.cutoff, chain.discard)


@lru_cache(maxsize=256)
def _size(n: int, cutoff: int | None, discard: bool) -> Size:
    """Each count is of rows of blocks laid end to end: gaps, lone links, and runs of links."""
    slot_links = _link_counts(n - 1, cutoff, 0)
    links = _link_counts(n - 1, cutoff, 1)
    slots = [count[-1] for count in slot_links]
    every = [count[-1] for count in links]
    lasting = every if cutoff is None else [count[-2] for count in links]
    slots[-1] = every[-1] = lasting[-1] = float(n == 2)  # a longer one would be a delivery
    # A run has one outcome if it expires anyway, and else two. A lasting link may be dropped.
    paths, lasting_paths = _rows(every, gaps=False), _rows(lasting, gaps=False)
    blocks = [paths[k] + lasting_paths[k] - (not discard) * lasting[k] for k in range(n)]
    outcomes = _rows(blocks)[-1] + paths[-1]
    return Size(_rows(slots)[-1] - (n == 2), _rows(every)[-1], outcomes)


def _link_counts(segments: int, cutoff: int | None, extra: int) -> list[np.ndarray]:
    """By length k and bound m, the ways to lay a link younger than m, with all beneath it.

    `extra` is 1 for decision states, in which links reach the cutoff and no long link is new.
    """
    counts = [np.zeros(1 if cutoff is None else cutoff + extra + 1)]
    for length in range(1, segments + 1):
        ways = np.ones_like(counts[0]) * _rows(counts[: max(length - 1, 1)])[-1]
        if cutoff is not None:
            ways[0] *= length == 1 or not extra
            ways = np.concatenate([[0], ways[:-1].cumsum()])
        counts.append(ways)
    return counts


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
