"""A copy of a user's environment that can be played with no trace on the original.

`copy.deepcopy` will not do. It fails on open files, and it shares functions and classes, through
whose closures, globals and attributes a wrapper reaches the original or its logs.
"""

import builtins
import copy
import dis
import io
import logging
import os
import random
import sys
import sysconfig
import threading
import warnings
import weakref
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from functools import cache, partial
from pathlib import PurePath
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

from repeater_gym.agents.intake import layers
from repeater_gym.agents.stand_ins import PLAIN_DATA, Inert

_TRACKERS = ("aim", "clearml", "comet_ml", "mlflow", "neptune", "wandb")  # they log to a server
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_INSTALLED = {"site-packages", "dist-packages"}  # also by `pip install --user`, or by the system
_NOT_CLONED = {"__dict__", "__weakref__", "__del__", "__abstractmethods__", "_abc_impl"}


@cache
def _is_users(module: str | None) -> bool:
    if (module or "").partition(".")[0] in ("repeater_gym", *sys.stdlib_module_names):
        return module == "__main__"
    file = getattr(sys.modules.get(module or ""), "__file__", None) or ""
    return not file.startswith(_LIBRARIES) and _INSTALLED.isdisjoint(PurePath(file).parts)


def _home_of(value: Any) -> str:
    """The name of the module that it comes from."""
    if isinstance(value, ModuleType):
        return value.__name__
    return str((value if type(value) is FunctionType else type(value)).__module__)


def _globals_named(code: CodeType) -> Iterator[str]:
    yield from (one.argval for one in dis.get_instructions(code) if one.opname.endswith("_GLOBAL"))
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _globals_named(inner)


class Copier:
    """Call it on an environment. `instead` has what to put in place of some objects, by `id`."""

    def __init__(self, instead: dict[int, Any] | None = None) -> None:
        self._memo: dict[int, Any] = dict(instead or {})
        self._alive: list[Any] = []  # so that no id in the memo is used again
        self._named: set[tuple[int, str]] = set()
        self._globals: dict[int, dict[str, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if issubclass(type(value), PLAIN_DATA):
            return value
        if id(value) not in self._memo:
            self._keep(value, self._copy(value))
        return self._memo[id(value)]

    def _keep(self, value: Any, made: Any) -> Any:
        self._alive.append(value)
        return self._memo.setdefault(id(value), made)

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if kind in weakref.ProxyTypes:
            return self(value.__repr__.__self__)
        if kind in (weakref.ref, weakref.WeakMethod):
            target = self(value())
            return lambda: target
        if _home_of(value).partition(".")[0] in _TRACKERS and not layers.is_layer_class(kind):
            return Inert(value)
        if isinstance(value, ModuleType):
            return self._module(value)
        if isinstance(value, type):
            return self._class(value)
        if kind is FunctionType:
            return self._function(value)
        if kind is MethodType:
            return MethodType(self(value.__func__), self(value.__self__))
        if kind is BuiltinMethodType and not isinstance(value.__self__, (*PLAIN_DATA, ModuleType)):
            return getattr(self(value.__self__), value.__name__)
        if kind is partial:
            return partial(self(value.func), *self(value.args), **self(value.keywords))
        if kind in (staticmethod, classmethod):
            return kind(self(value.__func__))
        if kind is property:
            return property(self(value.fget), self(value.fset), self(value.fdel))
        if kind is tuple:
            return tuple(map(self, value))
        if kind in (list, deque, dict, defaultdict, OrderedDict):
            (held := self._keep(value, copy.copy(value))).clear()
            if isinstance(value, dict):
                held.update({key: self(item) for key, item in value.items()})
            else:
                held.extend(map(self, value))
            return held
        if layers.library_name(kind) in layers.DRAWING:
            return self(layers.inside(value)[0])
        if layers.is_layer_class(kind) or kind is SimpleNamespace or self(kind) is not kind:
            made = self._keep(
                value, kind() if kind is SimpleNamespace else object.__new__(self(kind))
            )
            vars(made).update({name: self(held) for name, held in vars(value).items()})
            if layers.is_a(value, "stable_baselines3.Monitor"):
                made.allow_early_resets = True
            return made
        known = len(self._memo)
        try:
            return copy.deepcopy(value, self._memo)
        except Exception:
            while len(self._memo) > known:
                self._memo.popitem()
            return Inert(value)

    def _module(self, module: ModuleType) -> ModuleType:
        if not _is_users(module.__name__):
            return module
        made = ModuleType(module.__name__)
        vars(made)["__getattr__"] = lambda name: self(getattr(module, name))
        return made

    def _class(self, kind: type) -> type:
        simple = type(kind) is type and all(_is_users(one.__module__) for one in kind.__mro__[:-1])
        slotted = any(vars(one).get("__slots__") for one in kind.__mro__)
        if slotted or not (_is_users(kind.__module__) and (simple or layers.is_layer_class(kind))):
            return kind
        bases = self(kind.__bases__)
        if id(kind) in self._memo:  # a method of one of its bases names it
            return self._memo[id(kind)]
        made = self._keep(kind, type(kind)(kind.__name__, bases, {"__module__": kind.__module__}))
        for name in vars(kind).keys() - _NOT_CLONED:
            member = vars(kind)[name]
            shared = name.startswith("__") and not callable(member)
            setattr(made, name, member if shared else self(member))
        if hasattr(kind, "__abstractmethods__"):
            made.__abstractmethods__ = kind.__abstractmethods__
        return made

    def _function(self, function: FunctionType) -> FunctionType:
        names = theirs = function.__globals__
        if users := _is_users(theirs.get("__name__")):
            names = self._globals.setdefault(id(theirs), dict(theirs))
        elif not function.__closure__:
            return function
        cells = function.__closure__ or ()
        fresh = [cell for cell in cells if id(cell) not in self._memo]
        closure = tuple(self._keep(cell, CellType()) for cell in cells)
        made = self._keep(function, FunctionType(function.__code__, names, None, None, closure))
        made.__defaults__ = self(function.__defaults__)
        made.__kwdefaults__ = self(function.__kwdefaults__)
        vars(made).update(self(vars(function)))
        for cell in fresh:
            with suppress(ValueError):  # it is empty
                self._memo[id(cell)].cell_contents = self(cell.cell_contents)
        for name in _globals_named(function.__code__) if users else ():
            if name in theirs and (id(theirs), name) not in self._named:
                self._named.add((id(theirs), name))
                names[name] = self(theirs[name])
        return made


@contextmanager
def contained() -> Iterator[None]:
    """Within this, what this thread prints, logs or writes is lost, and no draw is used up."""
    real_open, thread, muted = io.open, threading.get_ident(), logging.root.manager.disable
    draws = random.getstate(), np.random.get_state()

    def harmless_open(file: Any, mode: str = "r", *others: Any, **keywords: Any) -> Any:
        named = not isinstance(file, int) and "__pycache__" not in os.fsdecode(file)
        if named and threading.get_ident() == thread and not {*"wax+"}.isdisjoint(mode):
            file, mode = os.devnull, mode.replace("x", "w")
        return real_open(file, mode, *others, **keywords)

    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        stack.enter_context(redirect_stdout(io.StringIO()))
        stack.enter_context(redirect_stderr(io.StringIO()))
        if torch := sys.modules.get("torch"):
            stack.callback(torch.set_rng_state, torch.get_rng_state())
        for module in (builtins, io):
            stack.callback(setattr, module, "open", module.open)
            vars(module)["open"] = harmless_open
        stack.callback(random.setstate, draws[0])
        stack.callback(np.random.set_state, draws[1])
        stack.callback(logging.disable, muted)
        logging.disable(logging.CRITICAL)
        yield
