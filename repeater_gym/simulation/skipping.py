"""Passing over the slots in which nothing happens, with the distribution left exactly as it is.

While a policy waits, a slot can only bring a new link or an expiry. So draw how long each free
segment will go on failing, age the links up to the first slot that may matter, and let `advance`
play that slot, with the luck that was drawn for it.
"""

import math

import numpy as np

from repeater_gym.agents.builtin.compiled import Compiled, slots_waited
from repeater_gym.chain import Chain
from repeater_gym.slot.dynamics import (
    AGE,
    STORAGE_TIME,
    Parameters,
    can_generate,
    delivers,
    grow_older,
    starts_link,
)
from repeater_gym.slot.streams import _mixed, bernoulli
from repeater_gym.support.jit import kernel

SKIPS_BELOW = 0.05  # from this p up there is little to gain, and a seed gives what it gave in 0.1


def skips(chain: Chain) -> bool:
    return bool(np.min(chain.p) < SKIPS_BELOW)


@kernel
def _failures(rng: np.ndarray, probability: float) -> float:
    """How many tosses fail before one succeeds."""
    rng[0] = bernoulli(rng[0], 0.0)[0]
    uniform = (np.int64(_mixed(rng[0]) >> np.uint64(11)) + 1) * 2.0**-53
    return np.floor(math.log(uniform) / math.log1p(-probability))


@kernel
def _grow_older_by(state: np.ndarray, left: int, cutoff: int, slots: int) -> None:
    age, storage_time = state[left, AGE], state[left, STORAGE_TIME]
    grow_older(state, left, cutoff)
    state[left, AGE] = age + slots * (state[left, AGE] - age)
    state[left, STORAGE_TIME] = storage_time + slots * (state[left, STORAGE_TIME] - storage_time)


@kernel
def skip(
    policy: Compiled,
    state: np.ndarray,
    flags: np.ndarray,
    chain: Parameters,
    rng: np.ndarray,
    most: int,
    luck: np.ndarray,
) -> int:
    """Pass over at most `most` slots, and return how many. `flags` still hold after them.

    `luck` gets each segment's probability to generate in the `advance` that must follow.
    """
    quiet = min(most, slots_waited(policy, state, flags) - 1)
    for k in range(len(luck)):
        luck[k] = chain.p[k]
        if starts_link(state, k):
            quiet = min(quiet, chain.cutoff - state[k, AGE])
    if quiet <= 0 or delivers(state, chain.cutoff):
        return 0
    for k in range(len(luck)):
        if can_generate(state, k):
            luck[k] = _failures(rng, chain.p[k])
            quiet = int(min(luck[k], quiet))
    for k in range(len(luck)):
        if can_generate(state, k):
            luck[k] = luck[k] == quiet
        _grow_older_by(state, k, chain.cutoff, quiet)
    return quiet
