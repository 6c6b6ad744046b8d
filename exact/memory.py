"""Refusing what would not fit in memory, and a cache that keeps to a share of it."""

from collections.abc import Hashable
from typing import Generic, TypeVar

from repeater_gym.chain import Chain
from repeater_gym.support.errors import TooLargeError
from repeater_gym.support.free_memory import available, gib

V = TypeVar("V")

_ALWAYS_FITS = 2**25


class Cache(Generic[V]):
    """Keeps the values used last, up to `capacity` bytes.

    It takes no lock, which a fork could inherit while held: each dict operation is atomic.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._entries: dict[Hashable, tuple[V, int]] = {}

    def get(self, key: Hashable) -> V | None:
        if entry := self._entries.pop(key, None):
            self._entries[key] = entry
            return entry[0]
        return None

    def put(self, key: Hashable, value: V, size: int) -> None:
        if size > self.capacity:
            return
        self._entries[key] = (value, size)
        total = 0
        for old, (_, old_size) in reversed(self._entries.copy().items()):
            total += old_size
            if total > self.capacity:
                self._entries.pop(old, None)

    def clear(self) -> None:
        self._entries.clear()


def fits(needed: float) -> bool:
    return needed < _ALWAYS_FITS or needed <= available()


def too_large(chain: Chain, reason: str) -> TooLargeError:
    # Coarser time steps help where ages are many, and the nodes few enough for a short cutoff.
    helps = (chain.cutoff or 0) > 4 and chain.n <= 8
    near = "estimate the optimum with `exact.approximate` (solve --approximate), " * helps
    return TooLargeError(
        f"The chain with n={chain.n} and cutoff={chain.cutoff} is too large for an exact answer: "
        f"{reason}. Give a smaller n or cutoff, {near}or estimate a policy's time with `simulate`."
    )


def require(chain: Chain, needed: float, what: str) -> None:
    if not fits(needed):
        raise too_large(
            chain, f"{what} would take about {gib(needed)}, and {gib(available())} is free"
        )
