"""Random streams for the kernels: SplitMix64, whose state is one uint64 that its owner keeps.

numba's own generator belongs to a whole thread, so environments could not have a seed each.
"""

import numpy as np

from .jit import kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@kernel
def _mixed(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel
def happens(chance: float, rng: np.ndarray) -> bool:
    """Draw from the stream `rng[0]`: true with the given chance."""
    rng[0] += _GOLDEN
    return np.int64(_mixed(rng[0]) >> np.uint64(11)) * 2.0**-53 < chance  # type: ignore[return-value]


@kernel
def start_stream(rng: np.ndarray, seed: np.uint64, offset: int) -> None:
    """Start the stream of `seed + offset`. Neighbouring seeds give unrelated streams."""
    rng[0] = _mixed(seed + np.uint64(offset) + _GOLDEN)


@kernel
def start_streams(rngs: np.ndarray, seed: np.uint64, chosen: np.ndarray) -> None:
    for i in range(len(rngs)):
        if chosen[i]:
            start_stream(rngs[i], seed, i)


def as_word(seed: int) -> np.uint64:
    """A seed of any size, folded into 64 bits."""
    return np.uint64(seed % (2**64 - 59))
