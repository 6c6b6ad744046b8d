"""The environments' kernels: one call does a whole step, observation and mask included."""

import numpy as np

from .actions import write_flags, write_mask, write_masks
from .dynamics import COLUMNS, WEAR, advance, restart
from .jit import kernel
from .observations import write_observation, write_observations

UNDELIVERED = -1  # in place of the delivered link's wear


@kernel
def _act(
    state: np.ndarray,
    flags: np.ndarray,
    p: np.ndarray,
    p_s: np.ndarray,
    cutoff: int,
    continuing: bool,
    rng: np.ndarray,
) -> int:
    if not advance(state, flags, p, p_s, cutoff, rng):
        return UNDELIVERED
    wear = state[0, WEAR]
    if continuing:
        restart(state, p, rng)
    return wear


@kernel
def step_one(
    state: np.ndarray,
    bits: int,
    flags: np.ndarray,
    p: np.ndarray,
    p_s: np.ndarray,
    cutoff: int,
    continuing: bool,
    rng: np.ndarray,
    ages: bool,
    obs: np.ndarray,
    mask: np.ndarray,
) -> int:
    """Act on `bits` or, if that is negative, on `flags`. Returns the delivered link's wear."""
    if bits >= 0:
        write_flags(bits, flags)
    wear = _act(state, flags, p, p_s, cutoff, continuing, rng)
    write_observation(state, cutoff, ages, obs)
    write_mask(state, len(flags), mask)
    return wear


@kernel
def reset_one(
    state: np.ndarray,
    count: int,
    p: np.ndarray,
    cutoff: int,
    rng: np.ndarray,
    ages: bool,
    obs: np.ndarray,
    mask: np.ndarray,
) -> None:
    restart(state, p, rng)
    write_observation(state, cutoff, ages, obs)
    write_mask(state, count, mask)


@kernel
def step_many(
    states: np.ndarray,
    flags: np.ndarray,
    p: np.ndarray,
    p_s: np.ndarray,
    cutoff: int,
    continuing: bool,
    rngs: np.ndarray,
    limit: int,
    elapsed: np.ndarray,
    ended: np.ndarray,
    ages: bool,
    obs: np.ndarray,
    masks: np.ndarray,
    rewards: np.ndarray,
    terminated: np.ndarray,
    truncated: np.ndarray,
    wear: np.ndarray,
) -> None:
    """Step each environment, but restart those that have ended. Fills the last six arrays."""
    assert states.shape[2] == COLUMNS
    # Several short loops, since one long one runs out of registers.
    for i in range(len(states)):
        if ended[i]:
            restart(states[i], p, rngs[i])
            wear[i] = UNDELIVERED
        else:
            wear[i] = _act(states[i], flags[i], p, p_s, cutoff, continuing, rngs[i])
    for i in range(len(states)):
        stepped, delivered = not ended[i], wear[i] != UNDELIVERED
        rewards[i] = delivered if continuing else -int(stepped)
        elapsed[i] = stepped * (elapsed[i] + 1)
        terminated[i] = delivered & (not continuing)
        truncated[i] = elapsed[i] >= limit
        ended[i] = terminated[i] | truncated[i]
    write_observations(states, cutoff, ages, obs)
    write_masks(states, flags.shape[1], masks)


@kernel
def restart_many(states: np.ndarray, chosen: np.ndarray, p: np.ndarray, rngs: np.ndarray) -> None:
    for i in range(len(states)):
        if chosen[i]:
            restart(states[i], p, rngs[i])
