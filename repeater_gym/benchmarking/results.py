"""The benchmark's results: their file, and their table."""

import statistics
import sys
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from repeater_gym.batch import csv_values
from repeater_gym.batch.resumable_csv import Extra, Parser, ResumableCSV, Row
from repeater_gym.drawing import formatting
from repeater_gym.drawing.code_pages import printable
from repeater_gym.support import files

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
ASSUMED = "Assumed: "  # begins the `settings` of a user's agent that could not be checked in full


def key_of(row: Row) -> Hashable:
    task, agent, chain = (csv_values.identity(row[name]) for name in ("task", "agent", "chain"))
    return task, agent, row["seed"], row["steps"], chain


def _figures(row: Row) -> list[str]:
    return ["rate", "reference_rate"] * ("objective=" in row["chain"])


def results_file(path: Path | None) -> ResumableCSV:
    return ResumableCSV(path, COLUMNS, key_of, KIND, [KEY_COLUMNS], _figures)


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
        path = _SHIPPED if path is None else Path(path)
        if not path.is_file():
            raise FileNotFoundError(
                f"path is {path}, but there is no such file. Give a results.csv."
            )
        return cls(list(results_file(path).rows.values()))

    def summary(self) -> list[dict[str, Any]]:
        """For each task, chain, budget, reference and agent: the median gap, and each seed's.

        `median_time` is in slots. For secret key, there is also the `median_rate` that has that
        gap, and `swap_asap_cutoff`.
        """
        groups: dict[tuple[Any, ...], list[Row]] = {}
        for row in self.rows:
            groups.setdefault(tuple(row[name] for name in _GROUP), []).append(row)
        return [_summary(sorted(rows, key=lambda row: row["seed"])) for rows in groups.values()]

    def __repr__(self) -> str:
        lines = self.summary()
        columns = {
            "task": [line["task"] for line in lines],
            "chain": _where_tasks_differ(lines, "chain", "{}"),
            "steps": _where_tasks_differ(lines, "steps", "{:,}"),
            "agent": [line["agent"] for line in lines],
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
            "each seed": [" ".join(map(formatting.percent, x["gaps"].values())) for x in lines],
        }
        shown = {k: cells for k, cells in columns.items() if k not in _IF_NEEDED or any(cells)}
        names = list(shown).index("swap-asap")
        table = formatting.table(list(shown), zip(*shown.values(), strict=True), names)
        notes = dict.fromkeys(
            f"{row['agent']} on {row['task']}: {row['settings'].removeprefix(ASSUMED)}"
            for row in self.rows
            if row["settings"].startswith(ASSUMED)
        )
        text = printable("\n".join([table, *[""] * bool(notes), *notes]))
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"  # names may be in any script
        return text.encode(encoding, "backslashreplace").decode(encoding)


_GROUP = ("task", "agent", "steps", "reference", "chain")
_IF_NEEDED = ("chain", "steps", "at cutoff", "slots", "bits a slot")


def _summary(rows: list[Row]) -> dict[str, Any]:
    line: dict[str, Any] = {name: rows[0][name] for name in (*_GROUP, "swap_asap_gap")} | {
        "median_gap": statistics.median(row["gap"] for row in rows),
        "median_time": statistics.median(row["delivery_time"] for row in rows),
        "gaps": {row["seed"]: row["gap"] for row in rows},
        "margin": statistics.median(map(_margin_of_gap, rows)),
    }
    if all(row.get("rate") is not None for row in rows):
        line["median_rate"] = rows[0]["reference_rate"] / (1 + line["median_gap"])
        line["swap_asap_cutoff"] = rows[0]["swap_asap_cutoff"]
    return line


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
