"""Numbers for keys, in the order in which they first come."""

import numpy as np

from repeater_gym.slot.keys import MISSING, empty_table, insert_all, row_of
from repeater_gym.support.jit import kernel
from repeater_gym.support.threads import spans

_KEYS_A_CALL = 2**18


@kernel
def _number(
    table: np.ndarray, keys: np.ndarray, known: np.ndarray, count: int, out: np.ndarray
) -> int:
    for i in range(len(keys)):
        if keys[i] < 0:
            out[i] = keys[i]
            continue
        row = row_of(table, keys[i])
        if table[row, 0] == MISSING:
            table[row, 0], table[row, 1], known[count] = keys[i], count, keys[i]
            count += 1
        out[i] = table[row, 1]
    return count


class KeyNumbering:
    """Its `table` leads from a key to its number. A delivery, which is negative, keeps its own."""

    def __init__(self, capacity: int = 0) -> None:
        self.count = 0
        self._known, self.table = np.empty(capacity, np.int64), empty_table(capacity)

    @property
    def keys(self) -> np.ndarray:
        return self._known[: self.count]

    def number(self, keys: np.ndarray) -> np.ndarray:
        out = np.empty(len(keys), np.int32)
        for low, high in spans(len(keys), _KEYS_A_CALL):
            if (needed := self.count + high - low) > len(self._known):
                self._known = np.concatenate([self.keys, np.empty(needed, np.int64)])
                self.table = empty_table(len(self._known))
                insert_all(self.table, self.keys, np.arange(self.count))
            self.count = _number(self.table, keys[low:high], self._known, self.count, out[low:high])
        return out
