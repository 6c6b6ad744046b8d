"""What takes the place of a file, a lock or a database in a copy of an environment."""

from typing import Any, NoReturn

import numpy as np

PLAIN_DATA = (bool, int, float, str, bytes, type(None), np.generic)


class Unknown:
    """What a call on a stand-in returns. It can be passed around, but nothing can depend on it."""

    __array_ufunc__ = None  # NumPy's operators then come here

    def _another(self, *_: Any, **__: Any) -> "Unknown":
        return Unknown()

    def _refuse(self, *_: Any) -> NoReturn:
        raise TypeError("a wrapper depends on an object that cannot be copied")

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return Unknown()

    def __format__(self, _: str) -> str:
        return repr(self)

    def __repr__(self) -> str:
        return "<from an object that cannot be copied>"

    def __exit__(self, *_: Any) -> None:
        pass

    __call__ = __enter__ = __next__ = __getitem__ = __setitem__ = _another
    __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = _another
    __truediv__ = __rtruediv__ = _another
    __bool__ = __eq__ = __ne__ = __index__ = __float__ = __iter__ = _refuse


class Inert:
    """It can be read as the original can, and calls on it do nothing."""

    def __init__(self, original: Any) -> None:
        vars(self)["_original"] = original

    def __getattr__(self, name: str) -> Any:
        return _read(getattr(self._original, name))

    def __getitem__(self, key: Any) -> Any:
        return _read(self._original[key])

    def __call__(self, *_: Any, **__: Any) -> Unknown:
        return Unknown()

    def __enter__(self) -> "Inert":
        return self

    def __exit__(self, *_: Any) -> None:
        pass

    __next__ = __setitem__ = __call__


def _read(value: Any) -> Any:
    return value if isinstance(value, PLAIN_DATA) else Inert(value)
