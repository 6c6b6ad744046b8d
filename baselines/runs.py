"""Running the benchmark: each agent on each task with each seed, and the table of the results."""

import io
import math
import re
import statistics
import time
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from repeater_gym.agents import models
from repeater_gym.baselines import algorithms, suite
from repeater_gym.baselines.callbacks import ExactGapCallback
from repeater_gym.baselines.training import checked_seed, train
from repeater_gym.batch import csv_values, jobs
from repeater_gym.batch.ledger import Ledger, Parser, Row
from repeater_gym.drawing import formatting
from repeater_gym.support import checks, files
from repeater_gym.support.errors import TooLargeError
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import thread_count
from repeater_gym.tasks import TASKS, Task, task_named

Trainer = Callable[[Task, int], Any]

MAX_SEEDS = 1_000
CURVE_POINTS = 10
KIND = "a benchmark's results"
COLUMNS: dict[str, Parser] = {
    "task": csv_values.text,
    "agent": csv_values.text,
    "seed": csv_values.integer,
    "steps": csv_values.integer,
    "gap": csv_values.number,
    "delivery_time": csv_values.number,
    "margin": csv_values.number,
    "reference": csv_values.text,
    "reference_time": csv_values.number,
    "swap_asap_gap": csv_values.number,
    "seconds": csv_values.number,
    "curve": lambda cell: tuple(map(csv_values.number, cell.split())),
    "chain": csv_values.text,
    "settings": csv_values.text,
    "versions": csv_values.text,
}
_PACKAGES = ("repeater-gym", "stable-baselines3", "torch", "gymnasium", "numpy", "numba")


@dataclass(frozen=True, repr=False)
class Results:
    """What `benchmark` returns. `print` it for the table.

    Attributes:
        rows: A dict for each run, with the columns of `results.csv`.
    """

    rows: list[dict[str, Any]]

    @classmethod
    def load(cls, path: files.PathLike | None = None) -> "Results":
        """The rows of a `results.csv`. By default, the baselines' own, from the package."""
        path = Path(__file__).parent / "results" / "results.csv" if path is None else Path(path)
        if not path.is_file():
            raise FileNotFoundError(
                f"path is {path}, but there is no such file. Give a results.csv."
            )
        return cls(list(Ledger(path, COLUMNS, _key, KIND).rows.values()))

    def summary(self) -> list[dict[str, Any]]:
        """For each task and agent: the median gap, and each seed's."""
        groups: dict[tuple[str, str, int], list[Row]] = {}
        for row in self.rows:
            groups.setdefault((row["task"], row["agent"], row["steps"]), []).append(row)
        return [
            {
                name: rows[0][name]
                for name in ("task", "agent", "steps", "reference", "swap_asap_gap")
            }
            | {
                "median_gap": statistics.median(row["gap"] for row in rows),
                "gaps": {
                    row["seed"]: row["gap"] for row in sorted(rows, key=lambda row: row["seed"])
                },
                "margin": statistics.median(row["margin"] / row["reference_time"] for row in rows),
            }
            for rows in groups.values()
        ]

    def __repr__(self) -> str:
        lines = [
            [
                line["task"],
                line["agent"],
                line["reference"],
                formatting.percent(line["swap_asap_gap"]),
                formatting.percent(line["median_gap"])
                + f" ± {line['margin']:.1%}" * (0 < line["margin"] < math.inf),
                " ".join(map(formatting.percent, line["gaps"].values())),
            ]
            for line in self.summary()
        ]
        return formatting.table(
            ["task", "agent", "gap to", "swap-asap", "median", "each seed"], lines, 3
        )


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
            `task.steps` steps and returns a policy; or "ppo" or "dqn"; or a list of these; or a
            dict that names your functions. By default, both baselines.
        tasks: Tasks or their names. By default, all of `TASKS`.
        seeds: The seeds, or how many, counted from 0.
        steps: A budget in place of each task's own.
        out: A folder whose `results.csv` gets each run as it ends, and which keeps its model.
            Runs that are there, by task, agent's name, seed and budget, are not done again.
        scheduler: The address of a Dask scheduler, or a client. By default, this machine's cores.
        workers: How many of those to use. With 1, all runs are in this process.
    """
    trainers, workers = _named(agents), thread_count(workers, "workers")
    chosen = [task_named(task) for task in _listed("tasks", tasks, TASKS)]
    chosen = [task if steps is None else replace(task, steps=steps) for task in chosen]
    if isinstance(checks.plain(seeds), Iterable):
        seeds = [checked_seed(seed, "A seed") for seed in _listed("seeds", seeds, ())]
    else:
        seeds = list(range(checks.whole("seeds", seeds, 1, MAX_SEEDS)))
    runs = {
        _key(_heading(task, name, seed)): partial(_run, task, name, trainer, seed)
        for task in chosen
        for name, trainer in trainers.items()
        for seed in seeds
    }
    book = Ledger(None if out is None else Path(out) / "results.csv", COLUMNS, _key, KIND)
    book.prepare()
    missing = [run for key, run in runs.items() if key not in book.rows]
    if scheduler is None or not missing:
        finished: Iterable[tuple[int, Any]] = jobs.on_processes(missing, workers)
    else:
        finished = jobs.on_cluster(missing, scheduler)
    lost = 0
    with Progress(progress, patience=0) as bar:
        bar.update(f"0 of {len(missing)} runs", 0)
        for done, (_, result) in enumerate(finished, 1):
            if isinstance(result, jobs.WorkerLostError):
                lost += 1
            else:
                _store(book, out, *result)
            bar.update(f"{done} of {len(missing)} runs", done / len(missing))
    if lost:
        raise jobs.WorkerLostError(
            f"{lost} runs ended each worker that took them. The rest are kept."
        )
    return Results([book.rows[key] for key in runs])


def _listed(name: str, given: Any, default: Iterable[Any]) -> list[Any]:
    if given is None:
        return list(default)
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not items:
        raise ValueError(f"{name} is empty. Give one or more.")
    return items


def _named(agents: Any) -> dict[str, Trainer | str]:
    listed = _listed(
        "agents", agents.values() if isinstance(agents, Mapping) else agents, algorithms.NAMES
    )
    trainers = [
        one if callable(one) else checks.one_of("agent", one, algorithms.NAMES) for one in listed
    ]
    own_names = (
        one if isinstance(one, str) else getattr(one, "__name__", "agent") for one in trainers
    )
    names = [str(name).strip() for name in (agents if isinstance(agents, Mapping) else own_names)]
    if len(set(names)) < len(names):
        raise ValueError(
            f"agents has the names {names}. Give a dict, with a name of its own for each."
        )
    return dict(zip(names, trainers, strict=True))


def _heading(task: Task, agent: str, seed: int) -> Row:
    chain = str(task.chain).replace(",", "")
    return {"task": task.name, "agent": agent, "seed": seed, "steps": task.steps, "chain": chain}


def _key(row: Row) -> Hashable:
    return tuple(row[name] for name in ("task", "agent", "seed", "steps", "chain"))


def _run(task: Task, name: str, trainer: Trainer | str, seed: int) -> tuple[Row, bytes]:
    """One run, on whichever machine: its row, and its model's zip file if it has one."""
    settings, start = "", time.perf_counter()
    curve: tuple[float, ...] = ()
    if isinstance(trainer, str):
        settings = str(algorithms.settings_for(trainer, task.chain, task.steps))
        policy, curve = _baseline(trainer, task, seed)
    else:
        policy = trainer(task, seed)
    row = _heading(task, name, seed) | {"seconds": round(time.perf_counter() - start, 1)}
    row |= suite.scored(task.chain, policy) | {"curve": curve, "settings": settings}
    row["versions"] = " ".join(f"{package}={version(package)}" for package in _PACKAGES)
    saved = io.BytesIO()
    if models.is_model(policy):
        policy.save(saved)
    return row, saved.getvalue()


def _baseline(algorithm: str, task: Task, seed: int) -> tuple[Any, tuple[float, ...]]:
    """The model, and its exact gap after each tenth of the budget."""
    try:
        watch = ExactGapCallback(task.chain, max(task.steps // CURVE_POINTS, 1))
    except TooLargeError:
        return train(algorithm, task, seed=seed, progress=False), ()
    model = train(algorithm, task, seed=seed, callback=watch, progress=False)
    return model, tuple(float(f"{gap:.4g}") for _, gap in watch.history)


def _store(book: Ledger, out: files.PathLike | None, row: Row, model: bytes) -> None:
    if out is not None and model:
        stem = re.sub(r"[^\w-]", "_", f"{row['task']}-{row['agent']}"[:80]) + f"-seed{row['seed']}"
        path = Path(out) / "models" / f"{stem}.zip"
        with files.atomic(files.unused_path(path) if path.exists() else path) as file:
            file.write(model)
    book.add(row)
