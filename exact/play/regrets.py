"""The regrets of a batch of actions, at less than the cost of a step."""

from typing import Any

import numpy as np

from repeater_gym.exact.building.transitions import DELIVERED, _outcomes, reward_by_age
from repeater_gym.exact.solving.gain import TOLERANCE
from repeater_gym.exact.solving.solution import Solution
from repeater_gym.slot.actions import effective_bits
from repeater_gym.slot.dynamics import Parameters, parameters_of
from repeater_gym.slot.keys import MISSING, field_width, look_up, pack
from repeater_gym.slot.links import links_of
from repeater_gym.support.jit import allocating_kernel, kernel

_KEY, _BITS, _ROW = range(3)


class Regrets:
    """`solution.action_losses(obs)[action]`, from states and flags. It is for one thread.

    A table of every state and action may not fit, so recent answers are kept in a direct-mapped
    cache, whose size suits batches of `rows`.

    Attributes:
        largest: No regret is greater, since no Q-value lies outside the range of the values.
    """

    def __init__(self, optimum: Solution, rows: int) -> None:
        self.optimum, chain = optimum, optimum.chain
        rewards, bias = reward_by_age(chain), optimum._values
        self.largest = float(max(rewards.max(), bias.max()) - min(bias.min(), 0)) / optimum.rate
        self._chain, self._rewards, self._width = parameters_of(chain), rewards, field_width(chain)
        self._gain = optimum.rate
        size = 1 << min(max((256 * rows).bit_length(), 12), 17)
        self._asked, self._answers = np.full((size, 2), MISSING, np.int64), np.zeros(size)

    def __call__(self, states: np.ndarray, flags: np.ndarray, idle: np.ndarray) -> np.ndarray:
        """A regret for each row, and 0 for those that are `idle`."""
        regrets, misses = np.empty(len(states)), np.empty((3, len(states)), np.int64)
        cache, width = (self._asked, self._answers), self._width
        if count := _recall(*cache, states, flags, idle, width, regrets, misses):
            best = self.optimum
            tables = best._action_table, best._slot_table, best._values
            known = self._chain, flags.shape[1], self._rewards, self._gain
            given: Any = *cache, *known, *tables, width, regrets, misses, count
            row = _work_out(*given)
            if row != MISSING:
                raise ValueError(
                    f"The solution has no values for the links {links_of(states[row])}, which an "
                    "empty chain never reaches. Start from other links, or from an empty chain."
                )
        return regrets


@kernel
def _place(key: int, bits: int, size: int) -> int:
    mixed = (key ^ (key >> 31)) * 0x2545F4914F6CDD1D + bits * 0x1E3779B97F4A7C15
    return (mixed >> 40) & (size - 1)


@kernel
def _recall(
    asked: np.ndarray,
    answers: np.ndarray,
    states: np.ndarray,
    flags: np.ndarray,
    idle: np.ndarray,
    width: int,
    regrets: np.ndarray,
    misses: np.ndarray,
) -> int:
    """Write the regrets that the cache holds, and list the others. Returns how many those are."""
    count = 0
    for i in range(len(states)):
        effective, bits = effective_bits(states[i], flags.shape[1]), 0
        for flag in range(flags.shape[1]):
            bits |= flags[i, flag] << flag
        key, bits = pack(states[i], width), bits & effective
        place, decides = _place(key, bits, len(answers)), (effective != 0) & (not idle[i])
        regrets[i] = answers[place] * decides
        misses[_KEY, count], misses[_BITS, count], misses[_ROW, count] = key, bits, i
        count += decides & ((asked[place, _KEY] != key) | (asked[place, _BITS] != bits))
    return count


@allocating_kernel
def _work_out(
    asked: np.ndarray,
    answers: np.ndarray,
    chain: Parameters,
    flag_count: int,
    rewards: np.ndarray,
    gain: float,
    best_actions: np.ndarray,
    slots: np.ndarray,
    bias: np.ndarray,
    width: int,
    regrets: np.ndarray,
    misses: np.ndarray,
    count: int,
) -> int:
    """Write and cache the first `count` misses. Returns a row with no values, or `MISSING`."""
    keys, bits = np.empty(2 * count, np.int64), np.empty(2 * count, np.int64)
    for i in range(count):  # the best action, and then the one that was taken
        keys[2 * i] = keys[2 * i + 1] = misses[_KEY, i]
        bits[2 * i], bits[2 * i + 1] = look_up(best_actions, misses[_KEY, i]), misses[_BITS, i]
        if bits[2 * i] == MISSING:
            return misses[_ROW, i]
    start, to, probability = _outcomes(keys, bits, flag_count, chain, width)
    q = np.zeros(len(keys))
    for i in range(len(keys)):
        for j in range(start[i], start[i + 1]):
            value = rewards[DELIVERED - to[j]] if to[j] < 0 else bias[look_up(slots, to[j])]
            q[i] += probability[j] * value
    for i in range(count):
        lost = (q[2 * i] - q[2 * i + 1]) / gain
        place = _place(misses[_KEY, i], misses[_BITS, i], len(answers))
        asked[place, _KEY], asked[place, _BITS] = misses[_KEY, i], misses[_BITS, i]
        regrets[misses[_ROW, i]] = answers[place] = lost if lost > TOLERANCE else 0.0  # else a tie
    return MISSING
