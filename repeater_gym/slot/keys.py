"""States packed into one int64 each, and a hash table of such keys.

A key has a field of `width` bits for each segment k. Its lowest bit says that a link ends at node
k+1. The others hold 1 + the age of the link that starts at node k, or 0. Links never cross, so
starts and ends pair up as brackets do. A key is the sum of its links' keys, and 0 is the empty
chain. Saved solutions hold keys: this layout is part of their format.
"""

import numpy as np

from repeater_gym.chain import Chain
from repeater_gym.slot.dynamics import AGE, COLUMNS, FREE, LEFT, RIGHT, add_link, clear, starts_link
from repeater_gym.support.jit import kernel

KEY_BITS = 63
MISSING = -1


def field_width(chain: Chain) -> int:
    return ((chain.cutoff or 0) + 1).bit_length() + 1


def fits_in_key(chain: Chain) -> bool:
    return (chain.n - 1) * field_width(chain) <= KEY_BITS


@kernel
def link_key(left: int, right: int, age: int, width: int) -> int:
    return ((age + 1) << (left * width + 1)) + (1 << ((right - 1) * width))


@kernel
def pack(state: np.ndarray, width: int) -> int:
    key = 0
    for k in range(len(state) - 1):
        field = 2 * (state[k, AGE] + starts_link(state, k)) + (state[k + 1, LEFT] != FREE)
        key |= field << (k * width)
    return key


@kernel
def pack_mirrored(state: np.ndarray, width: int) -> int:
    last, key = len(state) - 1, 0
    for left in range(last):
        if starts_link(state, left):
            key += link_key(last - state[left, RIGHT], last - left, state[left, AGE], width)
    return key


@kernel
def unpack(key: int, width: int, state: np.ndarray) -> None:
    clear(state)
    innermost = FREE  # the open links form a stack, each pointing by RIGHT to the one around it
    for k in range(len(state) - 1):
        field = (key >> (k * width)) & ((1 << width) - 1)
        if field > 1:
            state[k, RIGHT], state[k, AGE] = innermost, (field >> 1) - 1
            innermost = k
        if field & 1 and innermost != FREE:
            left, innermost = innermost, state[innermost, RIGHT]
            add_link(state, left, k + 1, state[left, AGE])


@kernel
def _unpack_all(keys: np.ndarray, width: int, states: np.ndarray) -> None:
    for i in range(len(keys)):
        unpack(keys[i], width, states[i])


def states_of_keys(chain: Chain, keys: np.ndarray) -> np.ndarray:
    states = np.empty((len(keys), chain.n, COLUMNS), np.int64)
    _unpack_all(keys, field_width(chain), states)
    return states


@kernel
def _mirror_all(keys: np.ndarray, width: int, state: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(keys)):
        unpack(keys[i], width, state)
        out[i] = pack_mirrored(state, width)


def mirrored_keys(chain: Chain, keys: np.ndarray) -> np.ndarray:
    out = np.empty_like(keys)
    _mirror_all(keys, field_width(chain), np.empty((chain.n, COLUMNS), np.int64), out)
    return out


def empty_table(count: int) -> np.ndarray:
    """A table that can hold `count` keys: rows of (key, value), under two thirds of them used."""
    return np.full((1 << (count + count // 2 + 1).bit_length(), 2), MISSING, np.int64)


@kernel
def row_of(table: np.ndarray, key: int) -> int:
    """The row that holds the key, or else the free row where it belongs."""
    last = len(table) - 1
    row = (((key ^ (key >> 31)) * 0x2545F4914F6CDD1D) >> 32) & last
    while table[row, 0] != key and table[row, 0] != MISSING:
        row = (row + 1) & last
    return row


@kernel
def look_up(table: np.ndarray, key: int) -> int:
    return table[row_of(table, key), 1]


@kernel
def insert_all(table: np.ndarray, keys: np.ndarray, values: np.ndarray) -> None:
    for i in range(len(keys)):
        row = row_of(table, keys[i])
        table[row, 0], table[row, 1] = keys[i], values[i]


def index_table(keys: np.ndarray, mirrors: np.ndarray | None = None) -> np.ndarray:
    """A table from each key, and from its mirror image if given, to the key's position."""
    table = empty_table(len(keys) * (1 if mirrors is None else 2))
    positions = np.arange(len(keys))
    if mirrors is not None:
        insert_all(table, mirrors, positions)
    insert_all(table, keys, positions)
    return table
