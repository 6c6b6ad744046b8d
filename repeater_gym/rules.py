"""The policies that run inside kernels: the five named ones, and a solution's table."""

import numpy as np

from .actions import write_flags
from .dynamics import LEFT, RIGHT, is_ready, starts_link
from .jit import kernel
from .keys import MISSING, look_up, pack
from .streams import toss

NAMES = ("swap-asap", "nested", "doubling", "wait-for-all", "random")
SWAP_ASAP, NESTED, DOUBLING, WAIT_FOR_ALL, RANDOM, TABLE = range(6)
NO_TABLE = np.full((1, 2), MISSING, np.int64)


@kernel
def _is_full(state: np.ndarray) -> bool:
    """Whether every segment holds a link of its own, so that every repeater is ready."""
    full = True
    for left in range(len(state) - 1):
        full &= starts_link(state, left)
    return full


@kernel
def _holds_its_halves(state: np.ndarray, node: int) -> bool:
    left, right = 0, len(state) - 1
    while (left + right) // 2 != node:
        middle = (left + right) // 2
        left, right = (left, middle) if node < middle else (middle, right)
    return state[node, LEFT] == left and state[node, RIGHT] == right


@kernel
def choose(
    rule: int, table: np.ndarray, width: int, state: np.ndarray, rng: np.ndarray, flags: np.ndarray
) -> bool:
    """Write the rule's action into `flags`. False if the table does not hold this state."""
    if rule == TABLE:
        bits = look_up(table, pack(state, width))
        write_flags(bits, flags)
        return bits != MISSING
    full = (rule == NESTED or rule == WAIT_FOR_ALL) and _is_full(state)  # noqa: SIM109
    for node in range(1, len(state) - 1):
        swaps = is_ready(state, node)
        if rule == NESTED:
            swaps &= (not full) | (node % 2 == 1)
        elif rule == DOUBLING:
            swaps = swaps and _holds_its_halves(state, node)
        elif rule == WAIT_FOR_ALL:
            swaps = full
        elif rule == RANDOM:
            rng[0], heads = toss(rng[0], 0.5)
            swaps &= heads
        flags[node - 1] = swaps
    return True


@kernel
def choose_all(
    rule: int, table: np.ndarray, width: int, states: np.ndarray, rng: np.ndarray, flags: np.ndarray
) -> int:
    """`choose` for each state. Returns the first one that the table lacks, or `MISSING`."""
    for i in range(len(states)):
        if not choose(rule, table, width, states[i], rng, flags[i]):
            return i
    return MISSING
