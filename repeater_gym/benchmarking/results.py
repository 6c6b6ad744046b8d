"""The benchmark's results: their file, and their table."""

import math
import statistics
import sys
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from repeater_gym.batch import csv_values
from repeater_gym.batch.resumable_csv import Extra, Parser, ResumableCSV, Row
from repeater_gym.benchmarking import aggregates
from repeater_gym.drawing import formatting
from repeater_gym.drawing.code_pages import printable
from repeater_gym.exact.solving.bound import IS_A_BOUND
from repeater_gym.support import files
from repeater_gym.tasks import Task, tasks_named

_SHIPPED = Path(__file__).parents[1] / "baselines" / "results" / "results.csv"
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
KEY_COLUMNS = Extra(
    "reference_rate",
    {
        "rate": csv_values.optional_number,
        "rate_margin": csv_values.optional_number,
        "reference_rate": csv_values.optional_number,
        "swap_asap_cutoff": lambda cell: csv_values.integer(cell) if cell else None,
    },
)
COUNTED_COLUMNS = Extra(
    "curve_gaps",
    {
        "steps_used": lambda cell: csv_values.integer(cell) if cell else None,
        "curve_steps": lambda cell: tuple(map(csv_values.integer, cell.split())),
        "curve_gaps": COLUMNS["curve"],
        "deterministic": lambda cell: not cell or csv_values.switch(cell),
    },
)
_OVER_BUDGET = 1.02
NO_LEARNER = "No learner: "  # begins the `settings` of a baseline that uses the exact model
ASSUMED = "Assumed: "  # begins the `settings` of a user's agent that could not be checked in full


def key_of(row: Row) -> Hashable:
    task, agent, chain = (csv_values.identity(row[name]) for name in ("task", "agent", "chain"))
    return task, agent, row["seed"], row["steps"], chain, row.get("deterministic", True)


def completed(row: Row) -> Row:
    """A row of an earlier release, with what it means by the columns that it lacks."""
    return row | {
        name: parse("") for name, parse in COUNTED_COLUMNS.columns.items() if name not in row
    }


def is_over_budget(row: Row) -> bool:
    return (row.get("steps_used") or 0) > _OVER_BUDGET * row["steps"]


def _figures(row: Row) -> list[str]:
    return ["rate", "reference_rate"] * ("objective=" in row["chain"])


def results_file(path: Path | None) -> ResumableCSV:
    return ResumableCSV(path, COLUMNS, key_of, KIND, [KEY_COLUMNS, COUNTED_COLUMNS], _figures)


@dataclass(frozen=True, repr=False)
class Results:
    """What `benchmark` returns. `print` it for the table, and add two to join them.

    Attributes:
        rows: A dict for each run, with the columns of `results.csv`.
    """

    rows: list[dict[str, Any]]

    @classmethod
    def load(cls, path: files.PathLike | None = None) -> "Results":
        """The rows of a `results.csv`. By default, the baselines' own, from the package."""
        path = _SHIPPED if path is None else Path(path)
        if not path.is_file():
            raise FileNotFoundError(
                f"path is {path}, but there is no such file. Give a results.csv."
            )
        return cls([*map(completed, results_file(path).rows.values())])

    def summary(self) -> list[dict[str, Any]]:
        """For each task, chain, budget, reference and agent: the median gap, and each seed's.

        `median_time` is in slots. `steps_to_1_percent` is the median step of the first point of a
        curve after which the gap stays under 1%: `inf` if it does not, and `None` with no curves.
        For secret key, there is also the `median_rate` that has that gap, and `swap_asap_cutoff`.
        """
        groups: dict[tuple[Any, ...], list[Row]] = {}
        for row in map(completed, self.rows):
            groups.setdefault(tuple(row[name] for name in _GROUP), []).append(row)
        return [_summary(sorted(rows, key=lambda row: row["seed"])) for rows in groups.values()]

    def on(self, tasks: Any) -> "Results":
        """The runs on these tasks or suites alone, which are given by name."""
        names = [tasks] if isinstance(tasks, str | Task) else [*tasks]
        present = {row["task"] for row in self.rows}
        wanted = {one for one in names if isinstance(one, str) and one in present}
        wanted |= {task.name for task in tasks_named(one for one in names if one not in wanted)}
        return Results([row for row in self.rows if row["task"] in wanted])

    def scores(self) -> dict[str, np.ndarray]:
        """For each agent, 1 / (1 + gap) as an array of seeds × its tasks, as rliable takes them.

        A run that is missing, or over its budget, is NaN. The tasks are in the table's order.
        """
        found = {}
        for agent, by_task in self._within_budget().items():
            seeds = sorted({row["seed"] for rows in by_task.values() for row in rows})
            found[agent] = np.full((len(seeds), len(by_task)), math.nan)
            for column, rows in enumerate(by_task.values()):
                for row in rows:
                    found[agent][seeds.index(row["seed"]), column] = 1 / (1 + row["gap"])
        return found

    def aggregate(self) -> list[dict[str, Any]]:
        """For each agent, the interquartile mean of its `scores`, as `iqm`.

        Its `interval` is a stratified bootstrap's, at 95%.
        """
        if len({frozenset(by_task) for by_task in self._within_budget().values()}) > 1:
            warnings.warn(
                "The agents have runs on different tasks or budgets, so their aggregates cannot be "
                'compared. Choose the tasks first, as in results.on("large").aggregate().',
                RuntimeWarning,
                stacklevel=2,
            )
        found = ((name, *aggregates.iqm_and_interval(x)) for name, x in self.scores().items())
        return [dict(zip(("agent", "iqm", "interval"), line, strict=True)) for line in found]

    def plot(self, path: files.PathLike | None = None) -> Any:
        """The learning curves, as a matplotlib figure, which is also saved as a PNG at `path`.

        Thin lines are seeds, and thick ones their median.
        """
        from repeater_gym.benchmarking import curves

        tasks: dict[str, dict[str, list[Row]]] = {}
        rows = [row for row in map(completed, self.rows) if len(curves.points_of(row)[0])]
        for row in rows:
            others = any(
                one["task"] == row["task"] and one["chain"] != row["chain"] for one in rows
            )
            title = row["task"] + f"\n{row['chain']}" * others
            tasks.setdefault(title, {}).setdefault(_label(row, rows), []).append(row)
        if not tasks:
            raise ValueError("No run has a curve. An agent gets one by yielding as it steps.")
        figure = curves.drawn(tasks)
        if path is not None:
            curves.plots.save(figure, path, dpi=110)
        return figure

    def __add__(self, other: "Results") -> "Results":
        """Both sets of runs, task by task. Of two rows for one run, the second counts."""
        if not isinstance(other, Results):
            return NotImplemented
        rows = {key_of(row): row for row in (*self.rows, *other.rows)}.values()
        order = [*dict.fromkeys(row["task"] for row in rows)]
        return Results(sorted(rows, key=lambda row: order.index(row["task"])))

    def _within_budget(self) -> dict[str, dict[Hashable, list[Row]]]:
        """By agent, and then by task."""
        rows = [row for row in map(completed, self.rows) if not is_over_budget(row)]
        tasks = [
            tuple(row[name] for name in ("task", "chain", "steps", "reference")) for row in rows
        ]
        found: dict[str, dict[Hashable, list[Row]]] = {}
        for task, row in sorted(zip(tasks, rows, strict=True), key=lambda x: tasks.index(x[0])):
            found.setdefault(_label(row, rows), {}).setdefault(task, []).append(row)
        return found

    def __repr__(self) -> str:
        lines = self.summary()
        columns = {
            "task": [line["task"] for line in lines],
            "chain": _where_tasks_differ(lines, "chain", "{}"),
            "steps": _where_tasks_differ(lines, "steps", "{:,}"),
            "agent": [line["agent"] + _STOCHASTIC * (not line["deterministic"]) for line in lines],
            "gap to": [line["reference"] for line in lines],
            "swap-asap": [formatting.percent(line["swap_asap_gap"]) for line in lines],
            "at cutoff": [str(line.get("swap_asap_cutoff", "")) for line in lines],
            "median": [
                formatting.percent(line["median_gap"])
                + f" ± {formatting.margin(line['margin'])}" * (line["margin"] > 0)
                for line in lines
            ],
            "slots": [*map(_slots_if_open, lines)],
            "bits a slot": [f"{x['median_rate']:.4g}" if "median_rate" in x else "" for x in lines],
            "steps used": [*map(_steps_used, lines)],
            "to 1%": [_in_millions(line["steps_to_1_percent"]) for line in lines],
            "each seed": [_each_seed([*line["gaps"].values()]) for line in lines],
        }
        shown = {k: cells for k, cells in columns.items() if k not in _IF_NEEDED or any(cells)}
        names = list(shown).index("swap-asap")
        table = formatting.table(list(shown), zip(*shown.values(), strict=True), names)
        notes = dict.fromkeys(
            f"{row['agent']} on {row['task']}: {row['settings'].removeprefix(ASSUMED)}"
            for row in self.rows
            if row["settings"].startswith(ASSUMED)
        )
        notes |= {note: None for note, applies in _NOTES if any(map(applies, self.rows))}
        text = printable("\n".join([table, *[""] * bool(notes), *notes]))
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # names may be in any script
        return text.encode(encoding, "backslashreplace").decode(encoding)


_GROUP = ("task", "agent", "steps", "reference", "chain", "deterministic")
_STOCHASTIC = " (stochastic)"
_NOTES = (
    (IS_A_BOUND, lambda row: row["reference"] == "bound"),
    (
        "local-search is no learner: it searches with exact scores.",
        lambda row: row["settings"].startswith(NO_LEARNER),
    ),
)
_IF_NEEDED = ("chain", "steps", "at cutoff", "slots", "bits a slot", "to 1%")


def _summary(rows: list[Row]) -> dict[str, Any]:
    line: dict[str, Any] = {name: rows[0][name] for name in (*_GROUP, "swap_asap_gap")} | {
        "median_gap": statistics.median(row["gap"] for row in rows),
        "median_time": statistics.median(row["delivery_time"] for row in rows),
        "gaps": {row["seed"]: row["gap"] for row in rows},
        "margin": statistics.median(map(_margin_of_gap, rows)),
        "steps_to_1_percent": aggregates.steps_to_1_percent(rows),
        "steps_used": max((row["steps_used"] or 0 for row in rows), default=0) or None,
    }
    if all(row.get("rate") is not None for row in rows):
        line["median_rate"] = rows[0]["reference_rate"] / (1 + line["median_gap"])
        line["swap_asap_cutoff"] = rows[0]["swap_asap_cutoff"]
    return line


def _label(row: Row, rows: list[Row]) -> str:
    """The agent's name, marked if it is there with both kinds of score."""
    greedy = (one["deterministic"] for one in rows if one["agent"] == row["agent"])
    return row["agent"] + _STOCHASTIC * (not row["deterministic"] and any(greedy))


def _steps_used(line: dict[str, Any]) -> str:
    if line["steps_used"] is None:
        return "not counted"
    return _in_millions(line["steps_used"]) + " over budget" * is_over_budget(line)


def _in_millions(steps: float | None) -> str:
    if steps is None or steps == math.inf:
        return "" if steps is None else "never"
    return f"{steps / 1e6:.3g}M" if steps >= 1e6 else f"{steps:,.0f}"


def _each_seed(gaps: list[float]) -> str:
    if len(gaps) > 5:
        return (
            f"{len(gaps)} from {formatting.percent(min(gaps))} to {formatting.percent(max(gaps))}"
        )
    return " ".join(map(formatting.percent, gaps))


def _slots_if_open(line: dict[str, Any]) -> str:
    """A gap to a named policy changes when a better one is named, but the time stays."""
    if line["reference"] == "optimal" or "median_rate" in line:
        return ""
    return f"{line['median_time']:,.1f}"


def _margin_of_gap(row: Row) -> float:
    if row.get("rate") and row["rate_margin"]:
        return (1 + row["gap"]) * row["rate_margin"] / row["rate"]
    return row["margin"] / row["reference_time"]


def _where_tasks_differ(lines: list[dict[str, Any]], name: str, form: str) -> list[str]:
    """A column that is empty, but where it alone tells two lines of one task apart."""
    values: dict[str, set[Any]] = {}
    for line in lines:
        values.setdefault(line["task"], set()).add(line[name])
    return [form.format(line[name]) * (len(values[line["task"]]) > 1) for line in lines]
