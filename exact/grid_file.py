"""A sweep's CSV: its columns, and which row stands for which chain. See docs/files.md."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from repeater_gym.batch import csv_values
from repeater_gym.batch.resumable_csv import Extra, Parser, ResumableCSV, Row
from repeater_gym.fidelity import SWAP_AGES
from repeater_gym.support import checks, files

OK, ESTIMATE, WORKER_LOST = "ok", "estimate", "worker lost"
TOO_LARGE, TOO_RARE, OUT_OF_REACH = "too large", "bound not met", "out of reach"
_STATUSES = OK, ESTIMATE, TOO_LARGE, TOO_RARE, OUT_OF_REACH


def _numbers(cell: str) -> float | tuple[float, ...]:
    values = tuple(map(csv_values.number, cell.split()))
    return values if len(values) > 1 else csv_values.number(cell)


def _optional_numbers(cell: str) -> Any:
    return _numbers(cell) if cell else None


_PLAIN_NOISE: dict[str, Parser] = {"f_new": _optional_numbers, "tau": csv_values.optional_number}
COLUMNS: dict[str, Parser] = {
    "n": csv_values.integer,
    "p": _numbers,
    "p_s": _numbers,
    "cutoff": lambda cell: None if cell.lower() in ("none", "inf") else csv_values.integer(cell),
    "discard": csv_values.switch,
    "optimal": csv_values.optional_number,
    "swap_asap": csv_values.optional_number,
    "advantage": csv_values.optional_number,
    "error_bound": csv_values.optional_number,
    "status": partial(checks.one_of, "status", choices=_STATUSES),
}
AGES = Extra(
    "swap_age", {"swap_age": lambda cell: checks.one_of("swap_age", cell or "max", SWAP_AGES)}
)
KEY = Extra(
    "swap_asap_cutoff",
    {
        **_PLAIN_NOISE,
        **dict.fromkeys(
            ("optimal_rate", "swap_asap_rate", "rate_bound"),
            csv_values.optional_number,
        ),
        "swap_asap_cutoff": lambda cell: csv_values.integer(cell) if cell else None,
    },
)
SECONDS = Extra(
    "slot_seconds",
    {
        **dict.fromkeys(("km", "efficiency"), _optional_numbers),
        **dict.fromkeys(("slot_seconds", "seconds", "rate_per_second"), csv_values.optional_number),
    },
    common=("km", "efficiency", "seconds"),
)
NOISE = Extra(
    "swap_quality",
    dict.fromkeys(("ageing", "tau_z", "swap_quality", "herald"), _optional_numbers),
)
# For a noise that only reports a fidelity, on a chain with no objective.
REPORTED = Extra(
    "noise_only_reports",
    {**_PLAIN_NOISE, "noise_only_reports": lambda cell: bool(cell) and csv_values.switch(cell)},
    common=(*_PLAIN_NOISE,),
)
FIDELITY, ESTIMATES = (
    Extra(
        f"swap_asap_{name}", dict.fromkeys((name, f"swap_asap_{name}"), csv_values.optional_number)
    )
    for name in ("fidelity", "uncertainty")
)
_EXTRAS = AGES, KEY, SECONDS, NOISE, REPORTED, FIDELITY, ESTIMATES
_MEASURES = ("p", "p_s", "f_new", "tau", "km", "efficiency", "slot_seconds", *NOISE.columns)


def opened(path: files.PathLike | None) -> ResumableCSV:
    return ResumableCSV(path, COLUMNS, key_of, "a sweep's results", _EXTRAS, _figures)


def is_for_key(row: Row) -> bool:
    return bool(row.get("tau")) and not row.get("noise_only_reports")


def key_of(row: Row, digits: int = 17) -> Hashable:
    """Estimates, and chains that cannot exist, are apart from the exact rows of the same cells."""
    measures = (
        None if row.get(name) is None else tuple(f"{x:.{digits}g}" for x in np.ravel(row[name]))
        for name in _MEASURES
    )
    kind = row.get("status") if row.get("status") in (ESTIMATE, OUT_OF_REACH) else None
    rule = "sum" if is_for_key(row) else row.get("swap_age", "max")
    return row["n"], row["cutoff"], row["discard"], rule, is_for_key(row), kind, *measures


def _figures(row: Row) -> list[str]:
    names = ["optimal", "swap_asap", "advantage"]
    if is_for_key(row):
        names += ["optimal_rate", "swap_asap_rate"]
        names += ["swap_asap_cutoff"] * (row["cutoff"] is not None)
    if row.get("slot_seconds"):
        names += ["seconds", "rate_per_second"]
    return {OK: names, ESTIMATE: [*names, "uncertainty"]}.get(row["status"], [])
