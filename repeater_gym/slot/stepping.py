"""The environments' kernels: one call does a whole step, observation and mask included."""

from typing import NamedTuple

import numpy as np

from repeater_gym.slot.actions import write_flags, write_mask, write_masks
from repeater_gym.slot.dynamics import (
    COLUMNS,
    NO_CUTOFF,
    STORAGE_TIME,
    AgeRules,
    Parameters,
    advance,
    restart,
)
from repeater_gym.slot.observations import write_observation, write_observations
from repeater_gym.support.jit import kernel

UNDELIVERED = -1  # in place of the delivered link's storage time


class StepSettings(NamedTuple):
    """What all of an environment's steps share. `by_pair` asks for the "ages" observation."""

    chain: Parameters
    continuing: bool
    by_pair: bool


def flattened(settings: StepSettings) -> np.ndarray:
    """As one array, since numba takes longer to find a tuple's type than to do a step.

    It lacks `ageing`, which the kernels take beside it.
    """
    p, p_s, (cutoff, summed, _) = settings.chain
    return np.concatenate([p, p_s, [cutoff, summed, settings.continuing, settings.by_pair]])


class Batch(NamedTuple):
    """A vector environment's memory, with a row for each environment."""

    states: np.ndarray
    rngs: np.ndarray
    elapsed: np.ndarray
    ended: np.ndarray


class Steps(NamedTuple):
    """What a step gives, with a row for each environment."""

    obs: np.ndarray
    masks: np.ndarray
    rewards: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray
    storage_time: np.ndarray


@kernel
def _unflattened(flat: np.ndarray, ageing: np.ndarray | None, n: int) -> StepSettings:
    cutoff = min(int(flat[-4]), NO_CUTOFF)  # which a float rounds up
    ages = AgeRules(cutoff, flat[-3] > 0, ageing)
    chain = Parameters(flat[: n - 1], flat[n - 1 : 2 * n - 3], ages)
    return StepSettings(chain, flat[-2] > 0, flat[-1] > 0)


@kernel
def _act(settings: StepSettings, state: np.ndarray, flags: np.ndarray, rng: np.ndarray) -> int:
    return state[0, STORAGE_TIME] if advance(state, flags, settings.chain, rng) else UNDELIVERED


@kernel
def step_one(
    flat: np.ndarray,
    ageing: np.ndarray | None,
    state: np.ndarray,
    rng: np.ndarray,
    bits: int,
    flags: np.ndarray,
    obs: np.ndarray,
    mask: np.ndarray,
) -> int:
    """Act on `bits` or, if that is negative, on `flags`. Returns a delivery's storage time."""
    settings = _unflattened(flat, ageing, len(state))
    if bits >= 0:
        write_flags(bits, flags)
    storage_time = _act(settings, state, flags, rng)
    if settings.continuing and storage_time != UNDELIVERED:
        restart(state, settings.chain.p, rng)
    write_observation(state, settings.chain.ages, settings.by_pair, obs)
    write_mask(state, len(flags), mask)
    return storage_time


@kernel
def reset_one(
    flat: np.ndarray,
    ageing: np.ndarray | None,
    state: np.ndarray,
    rng: np.ndarray,
    count: int,
    obs: np.ndarray,
    mask: np.ndarray,
) -> None:
    settings = _unflattened(flat, ageing, len(state))
    restart(state, settings.chain.p, rng)
    write_observation(state, settings.chain.ages, settings.by_pair, obs)
    write_mask(state, count, mask)


@kernel
def step_many(
    flats: np.ndarray,
    ageing: np.ndarray | None,
    batch: Batch,
    limit: int,
    flags: np.ndarray,
    out: Steps,
) -> int:
    """Step each environment, but restart those that have ended. Returns how many it stepped.

    `flats` has one row of settings for all, or one for each, which differ in `p` and `p_s`.
    """
    (states, rngs, elapsed, ended), storage_time = batch, out.storage_time
    n, stride = states.shape[1], np.uint64(len(flats) > 1)
    settings = _unflattened(flats[0], ageing, n)
    assert states.shape[2] == COLUMNS
    # Several short loops, since one long one runs out of registers.
    for i in range(len(states)):
        flat = flats[np.uint64(i) * stride]
        chain = Parameters(flat, flat[n - 1 :], settings.chain.ages)
        delivered = not ended[i] and advance(states[i], flags[i], chain, rngs[i])
        storage_time[i] = states[i, 0, STORAGE_TIME] if delivered else UNDELIVERED
        if ended[i] | (settings.continuing & delivered):
            restart(states[i], chain.p, rngs[i])
    steps = 0
    for i in range(len(states)):
        stepped, delivered = not ended[i], storage_time[i] != UNDELIVERED
        steps += stepped
        out.rewards[i] = delivered if settings.continuing else -int(stepped)
        elapsed[i] = stepped * (elapsed[i] + 1)
        out.terminated[i] = delivered & (not settings.continuing)
        out.truncated[i] = elapsed[i] >= limit
        ended[i] = out.terminated[i] | out.truncated[i]
    write_observations(states, settings.chain.ages, settings.by_pair, out.obs)
    write_masks(states, flags.shape[1], out.masks)
    return steps


@kernel
def restart_many(states: np.ndarray, chosen: np.ndarray, p: np.ndarray, rngs: np.ndarray) -> None:
    """`p` has one row for all, or one for each."""
    for i in range(len(states)):
        if chosen[i]:
            restart(states[i], p[min(i, len(p) - 1)], rngs[i])
