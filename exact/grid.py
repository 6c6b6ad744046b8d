"""Sweeps: the optimum beside swap-asap, over a grid of chains."""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from repeater_gym.batch import csv_values, jobs
from repeater_gym.batch.resumable_csv import Extra, Parser, ResumableCSV, Row
from repeater_gym.chain import Chain, checked_chain
from repeater_gym.exact.building.states import size_of
from repeater_gym.exact.comparison import best_swap_asap
from repeater_gym.exact.scoring.gap import gap_between
from repeater_gym.exact.solving.gain import PrecisionError
from repeater_gym.exact.solving.solver import solve
from repeater_gym.fidelity import SWAP_AGES
from repeater_gym.slot.keys import fits_in_key
from repeater_gym.support import checks, files
from repeater_gym.support.errors import TooLargeError
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import thread_count

MAX_CHAINS = 100_000
OK, TOO_LARGE, TOO_RARE, WORKER_LOST = "ok", "too large", "bound not met", "worker lost"

_OUTCOMES_OF_A_SHORT_SOLVE = 2e6


def _numbers(cell: str) -> float | tuple[float, ...]:
    values = tuple(map(csv_values.number, cell.split()))
    return values if len(values) > 1 else csv_values.number(cell)


def _switch(cell: str) -> bool:
    return bool(csv_values.integer({"true": "1", "false": "0"}.get(cell.lower(), cell)))


COLUMNS: dict[str, Parser] = {
    "n": csv_values.integer,
    "p": _numbers,
    "p_s": _numbers,
    "cutoff": lambda cell: None if cell.lower() in ("none", "inf") else csv_values.integer(cell),
    "discard": _switch,
    "optimal": csv_values.optional_number,
    "swap_asap": csv_values.optional_number,
    "advantage": csv_values.optional_number,
    "error_bound": csv_values.optional_number,
    "status": partial(checks.one_of, "status", choices=(OK, TOO_LARGE, TOO_RARE)),
}
_AGES = Extra(
    "swap_age", {"swap_age": lambda cell: checks.one_of("swap_age", cell or "max", SWAP_AGES)}
)
_KEY = Extra(
    "swap_asap_cutoff",
    {
        **dict.fromkeys(
            ("f_new", "tau", "optimal_rate", "swap_asap_rate", "rate_bound"),
            csv_values.optional_number,
        ),
        "swap_asap_cutoff": lambda cell: csv_values.integer(cell) if cell else None,
    },
)
_SECONDS = Extra(
    "slot_seconds",
    {
        **dict.fromkeys(("km", "efficiency"), lambda cell: _numbers(cell) if cell else None),
        **dict.fromkeys(("slot_seconds", "seconds", "rate_per_second"), csv_values.optional_number),
    },
    common=("km", "efficiency", "seconds"),
)
_MEASURES = ("p", "p_s", "f_new", "tau", "km", "efficiency", "slot_seconds")


class Case(NamedTuple):
    """A chain to solve, and its hardware figures. `slot_seconds` adds their columns."""

    chain: Chain
    slot_seconds: float | None = None
    km: Any = None
    efficiency: Any = None

    def cells(self) -> Row:
        cells = vars(self.chain) | self._asdict()
        key, _ = cells.pop("objective"), cells.pop("chain")
        return cells | (vars(key) if key else {})


def sweep(
    n: Any = 5,
    p: Any = 0.9,
    p_s: Any = 0.5,
    cutoff: Any = 2,
    *,
    discard: bool = False,
    swap_age: Any = "max",
    objective: Any = None,
    chains: Iterable[Chain] | None = None,
    out: files.PathLike | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> list[dict[str, Any]]:
    """Solve every combination, and return a row for each, in the grid's order.

    A row has the chain's fields, `optimal`, `swap_asap`, `advantage` (swap-asap's gap),
    `error_bound` and `status`. A chain that cannot be solved has `None`s: see its status.

    For secret key it also has `f_new`, `tau`, `optimal_rate`, `swap_asap_rate` and `rate_bound`.
    Swap-asap's figures are then those of its own best cutoff, `swap_asap_cutoff`.

    Args:
        n: One value or several; likewise `p`, `p_s`, `cutoff`, `swap_age` and `objective`. For an
            uneven chain, put its values in a list of their own: `p=[(0.9, 0.3, 0.6, 0.8)]`.
        chains: In place of all those, the chains themselves, such as `Chain.for_key` makes.
        out: A CSV file that gets each row as it is finished. Rows already there are not redone.
        scheduler: The address of a Dask scheduler, or a client. By default, this machine's cores.
        workers: How many of those to use. By default, all.
    """
    given = {"swap_age": swap_age, "objective": objective, "discard": [discard]}
    given |= {"n": n, "cutoff": cutoff, "p_s": p_s, "p": p}
    axes = {name: _values(name, values) for name, values in given.items()}
    check_size(math.prod(map(len, axes.values())))
    grid = [Chain(**dict(zip(axes, one, strict=True))) for one in itertools.product(*axes.values())]
    if chains is not None:
        if grid != [Chain()]:
            raise ValueError("Both chains and a grid of fields were given. Give one or the other.")
        grid = [*map(checked_chain, _values("chains", chains))]
        check_size(len(grid))
    return rows_for([*map(Case, grid)], out, scheduler, workers, progress)


def check_size(count: int) -> None:
    checks.whole("The sweep's size", count, 1, MAX_CHAINS, "Split it in parts.")


def rows_for(
    cases: Sequence[Case],
    out: files.PathLike | None,
    scheduler: Any,
    workers: int | None,
    progress: bool | None = None,
) -> list[Row]:
    threads = thread_count(workers, "workers")
    needed = [_AGES] * any(case.chain.swap_age == "sum" for case in cases)
    needed += [_KEY] * any(case.chain.objective for case in cases)
    needed += [_SECONDS] * any(case.slot_seconds for case in cases)
    results = ResumableCSV(
        out, COLUMNS, _key, "a sweep's results", (_AGES, _KEY, _SECONDS), _figures
    )
    results.prepare(needed)
    unique = {_key(case.cells()): case for case in cases}
    # A spreadsheet rounds long numbers, so a row also counts for a chain equal to 7 digits.
    spare = {_key(row, 7): row for key, row in results.rows.items() if key not in unique}
    for key, case in unique.items():
        if key not in results.rows and (row := spare.pop(_key(case.cells(), 7), None)):
            results.rows[key] = row
    missing = [case for key, case in unique.items() if key not in results.rows]
    with Progress(progress) as bar:
        for done, row in enumerate(_solved(missing, scheduler, threads), 1):
            if row["status"] == WORKER_LOST:
                # Dask blames every job that a dying worker held, so the next run tries it again.
                results.rows[_key(row)] = row
            else:
                results.add(row, {"cutoff": "none"})
            bar.update("Sweeping", done / len(missing))
    *names, last = COLUMNS
    names += [*(name for extra in needed for name in extra.columns), last]
    rows = (results.rows[key] | case.cells() for key, case in unique.items())
    return [{name: row.get(name) for name in names} for row in rows]


def _values(name: str, given: Any) -> list[Any]:
    if getattr(given, "ndim", None) == 0:  # a NumPy number, or a tensor of one
        given = checks.as_held(given)
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        return [given]
    if not (values := list(itertools.islice(given, MAX_CHAINS + 1))):
        raise ValueError(f"{name} is empty. Give one value or more.")
    return values


def _key(row: Row, digits: int = 17) -> Hashable:
    measures = (
        None if row.get(name) is None else tuple(f"{x:.{digits}g}" for x in np.ravel(row[name]))
        for name in _MEASURES
    )
    return row["n"], row["cutoff"], row["discard"], row.get("swap_age", "max"), *measures


def _figures(row: Row) -> list[str]:
    names = ["optimal", "swap_asap", "advantage"]
    if row.get("tau"):
        names += ["optimal_rate", "swap_asap_rate", "swap_asap_cutoff"]
    if row.get("slot_seconds"):
        names += ["seconds", "rate_per_second"]
    return names if row["status"] == OK else []


def _solved(cases: list[Case], scheduler: Any, threads: int) -> Iterator[Row]:
    if scheduler is not None:
        work = [partial(_row, case, 1) for case in cases]
        for index, row in jobs.on_cluster(work, scheduler) if work else ():
            lost = cases[index].cells() | {"status": WORKER_LOST}
            yield lost if isinstance(row, Exception) else row
        return
    # Small chains take a thread each. Large ones take turns, with all the threads and the memory.
    small = [partial(_row, case, 1) for case in cases if _is_small(case.chain)]
    yield from (row for _, row in jobs.on_threads(small, threads))
    yield from (_row(case, threads) for case in cases if not _is_small(case.chain))


def _is_small(chain: Chain) -> bool:
    return fits_in_key(chain) and size_of(chain).outcomes < _OUTCOMES_OF_A_SHORT_SOLVE


def _row(case: Case, threads: int) -> Row:
    row = case.cells()
    try:
        best = solve(case.chain, threads=threads, progress=False)
        plain = best_swap_asap(case.chain)
    except (TooLargeError, MemoryError):
        return row | {"status": TOO_LARGE}
    except PrecisionError:
        return row | {"status": TOO_RARE}
    row |= {
        "optimal": best.delivery_time,
        "swap_asap": plain.delivery_time,
        "advantage": gap_between(plain, best),
        "error_bound": max(best.error_bound, plain.error_bound),
        "status": OK,
    }
    if case.chain.objective:
        row |= {"optimal_rate": best.rate, "swap_asap_rate": plain.rate}
        row["rate_bound"] = max(best.rate_bound, plain.rate_bound)
        row["swap_asap_cutoff"] = plain.chain.cutoff
    if slot := case.slot_seconds:
        row |= {"seconds": best.delivery_time * slot, "rate_per_second": best.rate / slot}
    return row
