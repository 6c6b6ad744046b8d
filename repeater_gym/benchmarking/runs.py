"""Running the benchmark: each agent on each task with each seed."""

import re
import tempfile
import warnings
from collections.abc import Generator, Iterable, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from repeater_gym.batch import csv_values, jobs
from repeater_gym.benchmarking.one_run import Outcome, Run, Trainer, baselines, outcome_of
from repeater_gym.benchmarking.results import (
    COUNTED_COLUMNS,
    KEY_COLUMNS,
    Results,
    completed,
    is_over_budget,
    key_of,
    results_file,
)
from repeater_gym.support import checks, files
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import thread_count
from repeater_gym.tasks import DEFAULT_TASKS, Task, tasks_named

MAX_SEEDS = 1_000
DEFAULT_AGENTS = ("ppo", "dqn")
BASELINES = (*DEFAULT_AGENTS, "graph", "table", "ppo-mlp", "dqn-mlp", "local-search", "local-ppo")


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
    deterministic: bool = True,
) -> Results:
    """Train each agent on each task with each seed, and score what it returns.

    Args:
        agents: Your own `function(task, seed)`, which trains on `task.make_vec(...)` for at most
            `task.steps` steps. It returns a policy, or yields one for each point of its curve. Or
            a baseline's name; or a list of these; or a dict that names your functions. By default,
            "ppo" and "dqn".
        tasks: Tasks, or the names of tasks or of `SUITES`. By default, the first seven of `TASKS`.
        seeds: The seeds, or how many, counted from 0.
        steps: A budget in place of each task's own.
        out: A folder whose `results.csv` gets each run as it ends, and which keeps its model.
            Runs that are there, by task, agent's name, seed and budget, are not done again.
        scheduler: The address of a Dask scheduler, or a client. By default, this machine's cores.
        workers: How many of those to use. With 1, all runs are in this process.
        deterministic: Whether a model or a module acts greedily, or by its own distribution.

    An agent with a memory is scored by play. If a policy cannot be scored, no more runs begin, and
    the error says where it was saved: in `out`, or else in a temporary folder.
    """
    trainers, workers = _named(agents), thread_count(workers, "workers")
    chosen = tasks_named(_listed("tasks", tasks, DEFAULT_TASKS))
    chosen = [task if steps is None else replace(task, steps=steps) for task in chosen]
    if isinstance(checks.plain(seeds), Iterable):
        seeds = [checks.seed(seed, "A seed") for seed in _listed("seeds", seeds, ())]
    else:
        seeds = list(range(checks.whole("seeds", seeds, 1, MAX_SEEDS)))
    deterministic = checks.switch("deterministic", deterministic)
    for task, trainer in product(chosen, trainers.values()):
        if isinstance(trainer, str):
            baselines().settings_of(trainer, task)  # refuses a task before any run begins
        if trainer in ("graph", "local-ppo") and not deterministic:
            raise ValueError(
                f"{trainer} is scored only on its best choices. Give deterministic=True."
            )
    listed = (
        Run(task, name, trainers[name], seed, deterministic, out is not None)
        for task, name, seed in product(chosen, trainers, seeds)
    )
    runs = {key_of(run.heading()): run for run in listed}
    table = results_file(None if out is None else Path(out) / "results.csv")
    missing = [partial(outcome_of, run) for key, run in runs.items() if key not in table.rows]
    needed = [KEY_COLUMNS] * any(task.chain.objective for task in chosen)
    table.prepare([*needed, COUNTED_COLUMNS] * bool(missing))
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
    rows = [completed(table.rows[key] | run.heading()) for key, run in runs.items()]
    for row in filter(is_over_budget, rows):
        warnings.warn(
            "{agent} took {steps_used:,} steps on {task} with seed {seed}, over its budget of "
            "{steps:,}. Its score is kept, but stays out of `scores` and `aggregate`.".format_map(
                row
            ),
            RuntimeWarning,
            stacklevel=2,
        )
    return Results(rows)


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


def _keep_model(folder: Path, outcome: Outcome) -> Path | None:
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


def _rescue(out: files.PathLike | None, outcome: Outcome, told: BaseException) -> None:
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
