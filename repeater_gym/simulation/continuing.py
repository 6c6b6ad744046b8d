"""Chains that are played a slot at a time, and begin again after each delivery."""

import numpy as np

from repeater_gym.chain import Chain
from repeater_gym.slot.delays import advance, restart, states_and_delay
from repeater_gym.slot.dynamics import STORAGE_TIME, Parameters, parameters_of
from repeater_gym.slot.stepping import UNDELIVERED
from repeater_gym.slot.streams import start_streams
from repeater_gym.support.jit import kernel


class Chains:
    """`states` has each one's decision state, and `slots` how many its episode has had."""

    def __init__(self, chain: Chain, rows: int, generator: np.random.Generator) -> None:
        (self.states, self._delay), self.slots = states_and_delay(rows, chain), np.zeros(rows, int)
        self._chain, self._rngs = parameters_of(chain), np.zeros((rows, 1), np.uint64)
        start_streams(self._rngs, generator.integers(2**64, dtype=np.uint64), np.ones(rows, bool))
        self.restart(np.ones(rows, bool))

    def restart(self, rows: np.ndarray) -> None:
        for i in np.flatnonzero(rows):
            restart(self.states[i], self._chain.p, self._rngs[i], self._delay)
        self.slots[rows] = 0

    def step(self, flags: np.ndarray) -> np.ndarray:
        """Returns each delivery's storage time, or `UNDELIVERED`."""
        storage_time = np.empty(len(self.slots), np.int64)
        _step(self.states, flags, self._chain, self._rngs, self.slots, storage_time, self._delay)
        return storage_time


@kernel
def _step(
    states: np.ndarray,
    flags: np.ndarray,
    chain: Parameters,
    rngs: np.ndarray,
    slots: np.ndarray,
    storage_time: np.ndarray,
    delay: int | None,
) -> None:
    for i in range(len(states)):
        slots[i], storage_time[i] = slots[i] + 1, UNDELIVERED
        if advance(states[i], flags[i], chain, rngs[i], delay):
            slots[i], storage_time[i] = 0, states[i, 0, STORAGE_TIME]
            restart(states[i], chain.p, rngs[i], delay)
