"""The rules of a slot, written once. Environments, the simulator and the MDP all use these.

A slot has four steps: age, generate, swap, and deliver or cut off. The agent acts between the
second and the third, so `advance` runs steps 3–4 of one slot and then 1–2 of the next.

A state is an integer array with a row for each node, and these columns:

    LEFT   the node at the far end of the link on this node's left qubit, or FREE
    RIGHT  the same for its right qubit
    AGE    the age of the link on its right qubit
    STORAGE_TIME   the slots for which that link and its parts were stored, summed: see `fidelity`

AGE and STORAGE_TIME are 0 where there is no link. An action is an array of flags: `flags[k - 1]` asks
node k to swap, and with discards `flags[n - 2 + k]` drops the link whose left end is node k.
"""

from typing import NamedTuple

import numpy as np

from repeater_gym.chain import Chain, ages_are_summed
from repeater_gym.slot.streams import bernoulli
from repeater_gym.support.jit import kernel

LEFT, RIGHT, AGE, STORAGE_TIME = range(4)
COLUMNS = 4
FREE = -1

LOST = 2**61  # the age of a lost link, which no cutoff allows. Its run inherits it
NO_CUTOFF = LOST - 1


class Parameters(NamedTuple):
    """A chain as the kernels take it: `p` by segment, and `p_s` by repeater."""

    p: np.ndarray
    p_s: np.ndarray
    cutoff: int
    summed: bool


def parameters_of(chain: Chain) -> Parameters:
    p, p_s = np.full(chain.n - 1, chain.p), np.full(chain.n - 2, chain.p_s)
    return Parameters(p, p_s, kernel_cutoff(chain), ages_are_summed(chain))


def kernel_cutoff(chain: Chain) -> int:
    return NO_CUTOFF if chain.cutoff is None else chain.cutoff


def empty_states(count: int, n: int) -> np.ndarray:
    states = np.zeros((count, n, COLUMNS), np.int64)
    states[:, :, [LEFT, RIGHT]] = FREE
    return states


@kernel
def _only_if(condition: bool, value: int) -> int:
    """`value` or 0, with no branch: one that hangs on a coin toss would often be mispredicted."""
    return -int(condition) & value


@kernel
def clear(state: np.ndarray) -> None:
    for node in range(len(state)):
        state[node, LEFT] = state[node, RIGHT] = FREE
        state[node, AGE] = state[node, STORAGE_TIME] = 0


@kernel
def copy_into(target: np.ndarray, state: np.ndarray) -> None:
    for node in range(len(state)):
        for column in range(COLUMNS):
            target[node, column] = state[node, column]


@kernel
def add_link(state: np.ndarray, left: int, right: int, age: int) -> None:
    state[left, RIGHT] = right
    state[right, LEFT] = left
    state[left, AGE] = state[left, STORAGE_TIME] = age


@kernel
def starts_link(state: np.ndarray, node: int) -> bool:
    return state[node, RIGHT] != FREE


@kernel
def is_ready(state: np.ndarray, node: int) -> bool:
    return (state[node, LEFT] != FREE) & (state[node, RIGHT] != FREE)


@kernel
def can_generate(state: np.ndarray, segment: int) -> bool:
    """Whether the segment's two facing qubits are free, as they may be beneath a long link."""
    return (state[segment, RIGHT] == FREE) & (state[segment + 1, LEFT] == FREE)


@kernel
def outlives_slot(age: int, cutoff: int) -> bool:
    return age < cutoff


@kernel
def has_expired(state: np.ndarray, left: int, cutoff: int) -> bool:
    return not outlives_slot(state[left, AGE], cutoff)


@kernel
def can_deliver(age: int, cutoff: int) -> bool:
    """Whether a run of this age holds. Only summed ages, and lost links, pass the cutoff."""
    return age <= cutoff


@kernel
def delivers(state: np.ndarray, cutoff: int) -> bool:
    return (state[0, RIGHT] == len(state) - 1) & can_deliver(state[0, AGE], cutoff)


@kernel
def joined_age(one: int, other: int, summed: bool) -> int:
    """The age of the link that a swap makes of two."""
    return min(one + other, LOST) if summed else max(one, other)


@kernel
def grow_older(state: np.ndarray, left: int, cutoff: int) -> None:
    """Step 1, for the link that starts here. With no cutoff, ages are no part of the state."""
    held = starts_link(state, left)
    state[left, AGE] += held & (cutoff != NO_CUTOFF)
    state[left, STORAGE_TIME] += held


@kernel
def generate(state: np.ndarray, k: int, success: bool) -> None:
    """Step 2, for segment k."""
    made = can_generate(state, k) & success
    state[k, RIGHT] += _only_if(made, k + 1 - FREE)
    state[k + 1, LEFT] += _only_if(made, k - FREE)


@kernel
def join(state: np.ndarray, node: int, summed: bool) -> int:
    """Make one link of a ready node's two. Returns its left end."""
    left, right = state[node, LEFT], state[node, RIGHT]
    assert (left | right) >= 0  # which spares each index its test for a negative
    state[left, RIGHT] = right
    state[right, LEFT] = left
    state[left, AGE] = joined_age(state[left, AGE], state[node, AGE], summed)
    state[left, STORAGE_TIME] += state[node, STORAGE_TIME]
    state[node, LEFT] = state[node, RIGHT] = FREE
    state[node, AGE] = state[node, STORAGE_TIME] = 0
    return left


@kernel
def enters_swap(state: np.ndarray, left: int, flags: np.ndarray) -> bool:
    right = state[left, RIGHT]
    return (is_ready(state, left) and flags[left - 1] != 0) or (
        is_ready(state, right) and flags[right - 1] != 0
    )


@kernel
def discard(state: np.ndarray, flags: np.ndarray) -> None:
    """Mark as lost the links that the agent drops. Without discards there are no such flags."""
    repeaters = len(state) - 2
    for left in range(len(flags) - repeaters):
        named = flags[repeaters + left] != 0 and starts_link(state, left)
        if named and repeaters > 0 and not enters_swap(state, left, flags):
            state[left, AGE] = LOST


@kernel
def swap(state: np.ndarray, flags: np.ndarray, chain: Parameters, word: np.uint64) -> np.uint64:
    """Step 3. Joining the nodes in turn is the same as joining them all at once."""
    for node in range(1, len(state) - 1):
        if _only_if(is_ready(state, node), flags[node - 1]):
            word, works = bernoulli(word, chain.p_s[node - 1])
            left = join(state, node, chain.summed)
            state[left, AGE] = max(state[left, AGE], _only_if(not works, LOST))
    return word


@kernel
def cut_off(state: np.ndarray, k: int, cutoff: int) -> None:
    """Step 4, for segment k's two qubits, once those to their left are done. Lost links go too."""
    expired = has_expired(state, k, cutoff)
    state[k, RIGHT] |= _only_if(expired, FREE)
    state[k, AGE] = _only_if(not expired, state[k, AGE])
    state[k, STORAGE_TIME] = _only_if(not expired, state[k, STORAGE_TIME])
    far_end = max(state[k + 1, LEFT], 0)
    state[k + 1, LEFT] |= _only_if(state[far_end, RIGHT] != k + 1, FREE)


@kernel
def restart(state: np.ndarray, p: np.ndarray, rng: np.ndarray) -> None:
    """Open the first slot of an empty chain."""
    clear(state)
    word = rng[0]
    for k in range(len(state) - 1):
        word, success = bernoulli(word, p[k])
        generate(state, k, success)
    rng[0] = word


@kernel
def advance(state: np.ndarray, flags: np.ndarray, chain: Parameters, rng: np.ndarray) -> bool:
    """Finish this slot and open the next. Returns whether the chain delivered."""
    assert state.shape[1] == COLUMNS  # which lets the compiler fix the stride
    p, cutoff = chain.p, chain.cutoff
    discard(state, flags)
    word = swap(state, flags, chain, rng[0])
    delivered = delivers(state, cutoff)
    if delivered:
        for k in range(len(state) - 1):
            cut_off(state, k, cutoff + 1)  # the last observation shows no lost link
    else:
        for k in range(len(state) - 1):
            cut_off(state, k, cutoff)
            grow_older(state, k, cutoff)
            word, success = bernoulli(word, p[k])
            generate(state, k, success)
    rng[0] = word
    return delivered
