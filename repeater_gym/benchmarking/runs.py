"""Running the benchmark: each agent on each task with each seed."""

import io
import pickle
import re
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Generator, Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from itertools import product
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle

from repeater_gym.agents.callables import AnyLengthPolicy
from repeater_gym.agents.intake import models
from repeater_gym.batch import csv_values, jobs
from repeater_gym.batch.resumable_csv import Row
from repeater_gym.benchmarking import scoring
from repeater_gym.benchmarking.results import ASSUMED, KEY_COLUMNS, Results, key_of, results_file
from repeater_gym.support import checks, files
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import thread_count
from repeater_gym.tasks import DEFAULT_TASKS, Task, task_named

Trainer = Callable[[Task, int], Any]

MAX_SEEDS = 1_000
DEFAULT_AGENTS = ("ppo", "dqn")
BASELINES = (*DEFAULT_AGENTS, "graph", "table", "ppo-mlp", "dqn-mlp")
_PACKAGES = ("repeater-gym", "stable-baselines3", "torch", "gymnasium", "numpy", "numba")


class _Outcome(NamedTuple):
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


def benchmark(
    agents: Trainer | str | Iterable[Trainer | str] | Mapping[str, Trainer] | None = None,
    tasks: Task | str | Iterable[Task | str] | None = None,
    *,
    seeds: int | Iterable[int] = 3,
    steps: int | None = None,
    out: files.PathLike | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> Results:
    """Train each agent on each task with each seed, and score what it returns.

    Args:
        agents: Your own `function(task, seed)`, which trains on `task.chain` for at most
            `task.steps` steps and returns a policy; or "ppo", "dqn" or "graph"; or one of the
            ablations "table", "ppo-mlp" and "dqn-mlp"; or a list of these; or a dict that names
            your functions. By default, "ppo" and "dqn".
        tasks: Tasks or their names. By default, the first seven of `TASKS`.
        seeds: The seeds, or how many, counted from 0.
        steps: A budget in place of each task's own.
        out: A folder whose `results.csv` gets each run as it ends, and which keeps its model.
            Runs that are there, by task, agent's name, seed and budget, are not done again.
        scheduler: The address of a Dask scheduler, or a client. By default, this machine's cores.
        workers: How many of those to use. With 1, all runs are in this process.

    A recurrent model is simulated. If a policy cannot be scored, no more runs begin, and the error
    says where it was saved: in `out`, or else in a temporary folder.
    """
    trainers, workers = _named(agents), thread_count(workers, "workers")
    chosen = [task_named(task) for task in _listed("tasks", tasks, DEFAULT_TASKS)]
    chosen = [task if steps is None else replace(task, steps=steps) for task in chosen]
    if isinstance(checks.plain(seeds), Iterable):
        seeds = [checks.seed(seed, "A seed") for seed in _listed("seeds", seeds, ())]
    else:
        seeds = list(range(checks.whole("seeds", seeds, 1, MAX_SEEDS)))
    for task, trainer in product(chosen, trainers.values()):
        if isinstance(trainer, str):
            _baselines().settings_of(trainer, task)  # refuses a task before any run begins
    cases = {key_of(_heading(*case)): case for case in product(chosen, trainers, seeds)}
    runs = {
        key: partial(_run, task, name, trainers[name], seed)
        for key, (task, name, seed) in cases.items()
    }
    table = results_file(None if out is None else Path(out) / "results.csv")
    table.prepare([KEY_COLUMNS] * any(task.chain.objective for task in chosen))
    missing = [run for key, run in runs.items() if key not in table.rows]
    lost, errors = 0, list[BaseException]()
    finished: Generator[tuple[int, Any], None, None]
    if local := scheduler is None or not missing:
        finished = jobs.on_processes(missing, workers, until=lambda: bool(errors))
    else:
        finished = jobs.on_cluster(missing, scheduler)
    with Progress(progress, patience=0) as bar, closing(finished):
        bar.update(f"0 of {len(missing)} runs", 0)
        for done, (_, outcome) in enumerate(finished, 1):
            if isinstance(outcome, jobs.WorkerLostError):
                lost += 1
            elif outcome.error is None:
                if out is not None:
                    _keep_model(Path(out) / "models", outcome)
                table.add(outcome.row)
            else:
                errors.append(outcome.error)
                _rescue(out, outcome, errors[0])
                if not local:
                    break
            bar.update(f"{done} of {len(missing)} runs", done / len(missing))
    if errors:
        raise errors[0]
    if lost:
        raise jobs.WorkerLostError(
            f"{lost} runs ended each worker that took them. The rest are kept."
        )
    return Results([table.rows[key] | _heading(*case) for key, case in cases.items()])


def _listed(name: str, given: Any, default: Iterable[Any]) -> list[Any]:
    if given is None:
        return list(default)
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not items:
        raise ValueError(f"{name} is empty. Give one or more.")
    return items


def _named(agents: Any) -> dict[str, Trainer | str]:
    listed = _listed(
        "agents", agents.values() if isinstance(agents, Mapping) else agents, DEFAULT_AGENTS
    )
    trainers = [one if callable(one) else checks.one_of("agent", one, BASELINES) for one in listed]
    own_names = (
        one if isinstance(one, str) else getattr(one, "__name__", "agent") for one in trainers
    )
    names = [str(name).strip() for name in (agents if isinstance(agents, Mapping) else own_names)]
    if len({*map(csv_values.identity, names)}) < len(names):
        raise ValueError(
            f"agents has the names {names}. Give a dict, with a name of its own for each."
        )
    return dict(zip(names, trainers, strict=True))


def _heading(task: Task, agent: str, seed: int) -> Row:
    name, chain = str(task.name), str(task.chain).replace(",", "")
    return {"task": name, "agent": agent, "seed": seed, "steps": task.steps, "chain": chain}


def _baselines() -> ModuleType:
    """Imported only here, since they need torch and a user's own agent may not."""
    from repeater_gym.baselines import entries

    return entries


def _run(task: Task, name: str, trainer: Trainer | str, seed: int) -> _Outcome:
    settings, start = "", time.perf_counter()
    curve: tuple[float, ...] = ()
    if isinstance(trainer, str):
        settings = _baselines().settings_of(trainer, task)
        policy, curve = _baselines().trained(trainer, task, seed)
    else:
        policy = trainer(task, seed)
    row = _heading(task, name, seed) | {"seconds": round(time.perf_counter() - start, 1)}
    try:
        figures = scoring.scored(task.chain, policy)
    except (Exception, KeyboardInterrupt) as error:
        return _Outcome(row, *_files_of(policy, unscored=True), error, traceback.format_exc())
    if assumptions := figures.pop("assumptions"):
        settings = ASSUMED + " ".join(assumptions)
    row |= figures | {"curve": curve, "settings": settings}
    row["versions"] = " ".join(f"{package}={version(package)}" for package in _PACKAGES)
    return _Outcome(row, *_files_of(policy, unscored=False))


def _files_of(policy: Any, unscored: bool) -> tuple[dict[str, bytes], str]:
    """A model's files, or why it has none. Other policies are kept only if they have no score."""
    found = models.trained(policy)
    try:
        if isinstance(policy, AnyLengthPolicy):
            return {".json": policy.to_bytes()}, ""
        if found and found.model:
            return _files_of_model(found.model), ""
        if unscored and callable(policy):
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


def _keep_model(folder: Path, outcome: _Outcome) -> Path | None:
    row = outcome.row
    stem = re.sub(r"[^\w-]", "_", f"{row['task']}-{row['agent']}"[:80]) + f"-seed{row['seed']}"
    if outcome.unsaved:
        warnings.warn(f"The model {stem} could not be saved. {outcome.unsaved}", stacklevel=3)
    if not outcome.model:
        return None
    path = folder / f"{stem}{next(iter(outcome.model))}"
    path = files.unused_path(path) if path.exists() else path
    for ending, content in outcome.model.items():
        with files.atomic(path.with_name(path.stem + ending)) as file:
            file.write(content)
    return path


def _rescue(out: files.PathLike | None, outcome: _Outcome, told: BaseException) -> None:
    """Keep what was trained and could not be scored, and say where in the error that is told."""
    if outcome.error and outcome.error.__traceback__ is None:
        outcome.error.__cause__ = ChildProcessError(f"In a worker:\n{outcome.trace}")
    if out is None and outcome.model:
        out = tempfile.mkdtemp(prefix="repeater-gym-")
    path = _keep_model(Path(out or "") / "models", outcome)
    told.add_note(
        "{agent} has no score on {task} with seed {seed}.".format_map(outcome.row)
        + f" What it trained is in {path}" * bool(path)
    )
