"""How kernels are compiled: serial, without the GIL, and cached on disk where that is possible."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_digests: dict[str, str] = {}


def _digest(function: Callable[..., Any]) -> str:
    """A digest of the function's module, and of the modules whose kernels it imports by name."""
    module = function.__module__
    if module not in _digests:
        imported = {getattr(value, "__module__", "") for value in function.__globals__.values()}
        digest = hashlib.sha256("".join(_digests.get(m, "") for m in sorted(imported)).encode())
        with suppress(OSError):  # a zipped or frozen install has no file to read
            digest.update(Path(inspect.getfile(function)).read_bytes())
        _digests[module] = digest.hexdigest()[:10]
    return _digests[module]


def _compiled(function: F, **options: Any) -> F:
    # numba's cache misses a change to a callee in another file, but it names its files after this.
    function.__qualname__ += "_" + _digest(function)
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write a cache
        return cast(F, numba.njit(**options)(function))


def kernel(function: F) -> F:
    """Compile a function that makes no arrays, and so needs no reference counts."""
    return _compiled(function, _nrt=False, forceinline=True)


def allocating_kernel(function: F) -> F:
    """Compile a function that makes arrays."""
    return _compiled(function, _nrt=True)
