"""How much memory there is, and a cache that keeps to a share of it."""

from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path
from typing import Generic, TypeVar

from repeater_gym.chain import Chain
from repeater_gym.support.errors import TooLargeError

V = TypeVar("V")

_ALWAYS_FITS = 2**25
_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")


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


def available() -> int:
    """The bytes that this process may still take, under every limit that can be read."""
    import psutil

    free = [psutil.virtual_memory().available, *_free_in_containers()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        used = process.memory_info()
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free.append(limit - taken - 2**28)  # threads reserve address space of their own
    return max(min(free), 0)


def _free_in_containers() -> list[int]:
    """The free memory under each control group around this process, of version 2 or 1."""
    own = [Path()]
    with suppress(OSError):
        own += [
            Path(line.split(":", 2)[-1].lstrip("/")) for line in _OWN_CGROUPS.read_text().split()
        ]
    free = []
    for group in {around for path in own for around in (path, *path.parents)}:
        for folder, limit, usage, cached in (
            (_CGROUPS / group, "max", "current", "inactive_file"),
            (
                _CGROUPS / "memory" / group,
                "limit_in_bytes",
                "usage_in_bytes",
                "total_inactive_file",
            ),
        ):
            with suppress(OSError, ValueError):  # no such group, or a limit of "max"
                left = int((folder / f"memory.{limit}").read_text())
                left -= int((folder / f"memory.{usage}").read_text())
                with suppress(OSError, ValueError):
                    stats = (folder / "memory.stat").read_text().split()
                    left += int(stats[stats.index(cached) + 1])
                free.append(left)
    return free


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


def gib(size: float) -> str:
    return f"{size / 2**30:,.1f} GiB" if size < 2**50 else f"{size / 2**30:.1e} GiB"
