"""Some of a chain's states, on which to try what a policy does."""

import numpy as np

from repeater_gym.chain import Chain, flag_count
from repeater_gym.slot import actions, observations
from repeater_gym.slot.dynamics import Parameters, advance, empty_states, parameters_of, restart
from repeater_gym.support.jit import kernel


@kernel
def _play_slot(
    states: np.ndarray, flags: np.ndarray, chain: Parameters, rngs: np.ndarray, out: np.ndarray
) -> None:
    for i in range(len(states)):
        out[i] = advance(states[i], flags[i], chain, rngs[i])
        if out[i]:
            restart(states[i], chain.p, rngs[i])


def after_slot(
    chain: Parameters, states: np.ndarray, flags: np.ndarray, rngs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The next states, and where a delivery came. Those chains begin again. `rngs` move on."""
    states, delivered = states.copy(), np.empty(len(states), bool)
    _play_slot(states, np.ascontiguousarray(flags, np.int8), chain, rngs, delivered)
    return states, delivered


def some_states(chain: Chain, most: int) -> np.ndarray:
    """Distinct states with a choice. Rare ones come too, since every draw here is about even."""
    real, generator = parameters_of(chain), np.random.default_rng(0)
    even = real._replace(p=np.where(real.p < 1, 0.6, 1), p_s=np.where(real.p_s < 1, 0.6, 1))
    met: dict[bytes, np.ndarray] = {}
    states = empty_states(max(min(most, 2**17 // chain.n), 1), chain.n)
    for _ in range(40):
        rngs = generator.integers(2**64, size=(len(states), 1), dtype=np.uint64)
        flags = generator.random((len(states), flag_count(chain))) < 0.5
        states = after_slot(even, states, flags, rngs)[0]
        deciding = states[actions.effective_flags(chain, states).any(axis=1)]
        met |= zip(map(bytes, observations.observe(chain, deciding)), deciding, strict=True)
        if len(met) >= 2 * len(states):
            break
    return generator.permutation(np.array([*met.values()] or states[:1]))[: len(states)]
