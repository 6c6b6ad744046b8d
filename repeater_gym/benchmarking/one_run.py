"""One run of the benchmark: an agent trains on a task, and what it gives is scored and kept."""

import inspect
import io
import pickle
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from importlib.metadata import PackageNotFoundError, version
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle

from repeater_gym.agents.callables import AnyLengthPolicy
from repeater_gym.agents.intake import models, modules
from repeater_gym.batch.resumable_csv import Row
from repeater_gym.benchmarking import scoring
from repeater_gym.benchmarking.results import ASSUMED
from repeater_gym.support import step_counts
from repeater_gym.support.errors import TooLargeError
from repeater_gym.tasks import Task

Trainer = Callable[[Task, int], Any]
Files = tuple[dict[str, bytes], str]

_PACKAGES = ("repeater-gym", "stable-baselines3", "torch", "gymnasium", "numpy", "numba")


class Run(NamedTuple):
    """`trainer` is a function, or a baseline's name. `keeps` says if its model is wanted."""

    task: Task
    name: str
    trainer: Trainer | str
    seed: int
    deterministic: bool
    keeps: bool

    def heading(self) -> Row:
        task = self.task
        return {
            "task": str(task.name),
            "agent": self.name,
            "seed": self.seed,
            "steps": task.steps,
            "chain": str(task.chain).replace(",", ""),
            "deterministic": self.deterministic,
        }


class Outcome(NamedTuple):
    """What comes back from a run, on whichever machine.

    Attributes:
        row: Only its heading, if there is an `error`.
        model: Its files, by their endings.
        unsaved: Why the model has no files.
        error: What stopped the scoring.
        trace: That error's traceback, which would not leave a worker with it.
    """

    row: Row
    model: dict[str, bytes]
    unsaved: str
    error: BaseException | None = None
    trace: str = ""


class _Unscored(Exception):
    """Its argument is the run's outcome."""


def baselines() -> ModuleType:
    """Imported only here, since they need torch and a user's own agent may not."""
    from repeater_gym.baselines import entries

    return entries


class _Watch:
    """A run's clock, its count of steps and its curve. Scoring adds to neither of the first two."""

    def __init__(self, run: Run, count: step_counts.Count) -> None:
        self._run, self._count, self._start = run, count, time.perf_counter()
        self.points: list[tuple[int, float]] = []

    @contextmanager
    def _paused(self) -> Iterator[None]:
        start = time.perf_counter()
        with step_counts.not_counting():
            yield
        self._start += time.perf_counter() - start

    def on_the_way(self, policy: Any) -> float | None:
        """A baseline's gap, as a point of its curve, if that is within reach."""
        with self._paused(), suppress(TooLargeError):
            gap = scoring.gap_on_the_way(self._run.task.chain, policy, self._run.deterministic)
            self.points.append((self._count.steps, gap))
            return gap
        return None

    def scored(self, policy: Any, last: bool = True) -> tuple[dict[str, Any], Files]:
        """Its figures, which are also a point of the curve, and its files as they are now."""
        run = self._run
        with self._paused():
            try:
                figures = scoring.scored(run.task.chain, policy, run.deterministic, last)
            except (Exception, KeyboardInterrupt) as error:
                kept = _files_of(policy, unscored=True)
                raise _Unscored(
                    Outcome(run.heading(), *kept, error, traceback.format_exc())
                ) from None
            self.points.append((self._count.steps, figures["gap"]))
            return figures, _files_of(policy, unscored=False) if run.keeps else ({}, "")

    def columns(self) -> Row:
        counted = bool(self._count.steps) and not self._count.unsure
        return {
            "seconds": round(time.perf_counter() - self._start, 1),
            "steps_used": self._count.steps if counted else None,
            "curve_steps": tuple(steps for steps, _ in self.points) * counted,
            "curve_gaps": tuple(gap for _, gap in self.points),
        }


def outcome_of(run: Run) -> Outcome:
    try:
        with step_counts.counting() as count:
            watch = _Watch(run, count)
            figures, files = (_of_baseline if isinstance(run.trainer, str) else _of_user)(
                run, watch
            )
    except _Unscored as unscored:
        return unscored.args[0]
    if assumptions := figures.pop("assumptions"):
        figures["settings"] = ASSUMED + " ".join(assumptions)
    row = run.heading() | {"curve": (), "settings": ""} | figures | watch.columns()
    return Outcome(row | {"versions": _versions()}, *files)


def _of_baseline(run: Run, watch: _Watch) -> tuple[dict[str, Any], Files]:
    policy, tenths = baselines().trained(run.trainer, run.task, run.seed, watch.on_the_way)
    figures, files = watch.scored(policy)
    curve = tuple(float(f"{gap:.4g}") for gap in [*tenths, figures["gap"]]) * bool(tenths)
    return figures | {
        "curve": curve,
        "settings": baselines().settings_of(run.trainer, run.task),
    }, files


def _of_user(run: Run, watch: _Watch) -> tuple[dict[str, Any], Files]:
    assert not isinstance(run.trainer, str)
    given = run.trainer(run.task, run.seed)
    if not inspect.isgenerator(given):
        return watch.scored(given)
    found, policy = None, None
    with closing(given):
        while True:
            try:
                policy = next(given)
            except StopIteration as end:
                if end.value is not None:
                    return watch.scored(end.value)
                break
            found = watch.scored(policy, last=False)
    if found is None:
        raise ValueError(f"{run.name} yielded no policy. Yield one, at least when it has trained.")
    if not found[0].pop("provisional", False):
        return found
    watch.points.pop()
    return watch.scored(policy)


def _versions() -> str:
    found = []
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            found.append(f"{package}={version(package)}")
    return " ".join(found)


def _files_of(policy: Any, unscored: bool) -> Files:
    """A model's or a module's files, or why it has none. A function is kept if it has no score."""
    found = models.trained(policy)
    is_module = modules.is_module(policy) or isinstance(policy, modules.ModulePolicy)
    try:
        if isinstance(policy, AnyLengthPolicy):
            return {".json": policy.to_bytes()}, ""
        if found and found.model:
            return _files_of_model(found.model), ""
        if is_module or (unscored and callable(policy)):
            return {".pickle": cloudpickle.dumps(policy)}, ""
    except Exception as error:  # pickling can raise anything
        return {}, f"{type(error).__name__}: {error}"
    return {}, ""


def _files_of_model(model: Any) -> dict[str, bytes]:
    """By their endings: the model's own, and that of its `VecNormalize`, which it needs to act."""
    model.save(content := io.BytesIO())
    layer = model.get_vec_normalize_env()
    statistics = {"-vecnormalize.pkl": pickle.dumps(layer)} if layer else {}
    return {".zip": content.getvalue()} | statistics
