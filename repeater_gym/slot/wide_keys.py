"""The states of `delays` packed into a few int64 each, and numbers for such keys.

A key has a digit of `width` bits for each cell of the state that can vary: what it holds, less what
it holds in the empty chain. So a key of zeros is the empty chain.
"""

from typing import NamedTuple

import numpy as np

from repeater_gym.chain import Chain
from repeater_gym.slot.delays import (
    LINKS,
    PENDING,
    believed_age,
    empty_states,
    item,
    most_pending,
)
from repeater_gym.slot.dynamics import AGE, LEFT, RIGHT
from repeater_gym.slot.keys import KEY_BITS, MISSING
from repeater_gym.support.jit import kernel
from repeater_gym.support.threads import spans

_KEYS_A_CALL = 2**18


class Layout(NamedTuple):
    """By word and digit, the `cells` of a flat state. `empty` is the empty chain, flat."""

    cells: np.ndarray
    width: int
    empty: np.ndarray


def layout_of(chain: Chain) -> Layout:
    empty, cells = empty_states(1, chain)[0], []
    for k in range(chain.n - 1):
        for node, side, beyond in ((k, RIGHT, chain.n - 2 - k), (k + 1, LEFT, k)):
            columns = [side, believed_age(side), LINKS + side, *[LINKS + AGE] * (side == RIGHT)]
            columns += [PENDING + side] * (beyond > 0)
            for i in range(min(beyond, most_pending(chain))):
                columns += range(item(side, i), item(side, i) + 3)
            cells += [node * empty.shape[1] + column for column in columns]
    width = max(chain.n, chain.cutoff or 0).bit_length()
    digits = KEY_BITS // width
    cells += [LEFT] * (-len(cells) % digits)  # node 0 has no left qubit, so these digits are 0
    return Layout(np.reshape(cells, (-1, digits)), width, empty.ravel())


@kernel
def pack(flat: np.ndarray, layout: Layout, key: np.ndarray) -> None:
    cells, width, empty = layout
    for i in range(len(cells)):
        word = 0
        for digit in range(cells.shape[1]):
            cell = np.uint64(cells[i, digit])  # an unsigned index is not tested for being negative
            word |= (flat[cell] - empty[cell]) << (digit * width)
        key[i] = word


@kernel
def unpack(key: np.ndarray, layout: Layout, flat: np.ndarray) -> None:
    """`flat` must hold a state of this chain already."""
    cells, width, empty = layout
    for i in range(len(cells)):
        for digit in range(cells.shape[1]):
            cell = np.uint64(cells[i, digit])
            flat[cell] = empty[cell] + ((key[i] >> (digit * width)) & ((1 << width) - 1))


@kernel
def _convert_all(flats: np.ndarray, layout: Layout, keys: np.ndarray, packs: bool) -> None:
    for i in range(len(keys)):
        if packs:
            pack(flats[i], layout, keys[i])
        else:
            unpack(keys[i], layout, flats[i])


def states_of_keys(chain: Chain, keys: np.ndarray) -> np.ndarray:
    states, layout = empty_states(len(keys), chain), layout_of(chain)
    _convert_all(states.reshape(len(keys), len(layout.empty)), layout, keys, False)
    return states


def keys_of_states(chain: Chain, states: np.ndarray) -> np.ndarray:
    layout = layout_of(chain)
    keys = np.empty((len(states), len(layout.cells)), np.int64)
    _convert_all(states.reshape(len(keys), len(layout.empty)), layout, keys, True)
    return keys


@kernel
def _row_of(table: np.ndarray, known: np.ndarray, key: np.ndarray) -> int:
    """The row that holds the key's number, or else the free row where that belongs."""
    mixed, last = 0, len(table) - 1
    for word in key:
        mixed = (mixed ^ word ^ (mixed >> 29) ^ (word >> 31)) * 0x2545F4914F6CDD1D
    row = (mixed >> 32) & last
    while table[row] != MISSING:
        differs = 0
        for i in range(len(key)):
            differs |= known[table[row], i] ^ key[i]
        if not differs:
            break
        row = (row + 1) & last
    return row


@kernel
def _number(
    table: np.ndarray, keys: np.ndarray, known: np.ndarray, count: int, adds: bool, out: np.ndarray
) -> int:
    for i in range(len(keys)):
        if keys[i, 0] < 0:
            out[i] = keys[i, 0]
            continue
        row = _row_of(table, known, keys[i])
        if adds and table[row] == MISSING:
            for word in range(keys.shape[1]):
                known[count, word] = keys[i, word]
            table[row], count = count, count + 1
        out[i] = table[row]
    return count


class WideNumbering:
    """Numbers keys as they first come. A delivery, whose first word is negative, gets that word."""

    count: int

    def __init__(self, keys: np.ndarray) -> None:
        self._hold(keys, len(keys))

    @property
    def keys(self) -> np.ndarray:
        return self._known[: self.count]

    def number(self, keys: np.ndarray) -> np.ndarray:
        out = np.empty(len(keys), np.int32)
        for low, high in spans(len(keys), _KEYS_A_CALL):
            if (needed := self.count + high - low) > len(self._known):
                self._hold(self.keys, 2 * needed)
            part = keys[low:high]
            self.count = _number(self._table, part, self._known, self.count, True, out[low:high])
        return out

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Like `number`, but a new key is `MISSING`."""
        out = np.empty(len(keys), np.int32)
        _number(self._table, keys, self._known, self.count, False, out)
        return out

    def _hold(self, keys: np.ndarray, capacity: int) -> None:
        self._known = np.empty((capacity, keys.shape[1]), np.int64)
        self._table = np.full(1 << (capacity + capacity // 2 + 1).bit_length(), MISSING, np.int32)
        self.count = 0
        self.number(keys)
