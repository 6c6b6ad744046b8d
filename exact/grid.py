"""Sweeps: the optimum and swap-asap's time over a grid of chains."""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from repeater_gym.batch import csv_values, jobs
from repeater_gym.batch.ledger import Ledger, Parser, Row
from repeater_gym.chain import Chain
from repeater_gym.exact.building.states import size_of
from repeater_gym.exact.scoring.evaluation import evaluate
from repeater_gym.exact.scoring.gap import gap_between
from repeater_gym.exact.solving.gain import PrecisionError
from repeater_gym.exact.solving.solver import solve
from repeater_gym.slot.keys import fits_in_key
from repeater_gym.support import checks, files
from repeater_gym.support.errors import TooLargeError
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import thread_count

MAX_CHAINS = 100_000
OK, TOO_LARGE, TOO_RARE, WORKER_LOST = "ok", "too large", "bound not met", "worker lost"

_OUTCOMES_OF_A_SHORT_SOLVE = 2e6


def _probabilities(cell: str) -> float | tuple[float, ...]:
    values = tuple(map(csv_values.number, cell.split()))
    return values if len(values) > 1 else csv_values.number(cell)


def _switch(cell: str) -> bool:
    return bool(csv_values.integer({"true": "1", "false": "0"}.get(cell.lower(), cell)))


COLUMNS: dict[str, Parser] = {
    "n": csv_values.integer,
    "p": _probabilities,
    "p_s": _probabilities,
    "cutoff": lambda cell: None if cell.lower() in ("none", "inf") else csv_values.integer(cell),
    "discard": _switch,
    "optimal": csv_values.optional_number,
    "swap_asap": csv_values.optional_number,
    "advantage": csv_values.optional_number,
    "error_bound": csv_values.optional_number,
    "status": partial(checks.one_of, "status", choices=(OK, TOO_LARGE, TOO_RARE)),
}


def sweep(
    n: Any = 5,
    p: Any = 0.9,
    p_s: Any = 0.5,
    cutoff: Any = 2,
    *,
    discard: bool = False,
    out: files.PathLike | None = None,
    scheduler: Any = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> list[dict[str, Any]]:
    """Solve every combination, and return a row for each, in the grid's order.

    A row has the chain's fields, `optimal`, `swap_asap`, `advantage` (swap-asap's gap),
    `error_bound` and `status`. A chain that cannot be solved has `None`s: see its status.

    Args:
        n: One value or several; likewise `p`, `p_s` and `cutoff`. For an uneven chain, put its
            values in a list of their own: `p=[(0.9, 0.3, 0.6, 0.8)]`.
        out: A CSV file that gets each row as it is finished. Rows already there are not redone.
        scheduler: The address of a Dask scheduler, or a client. By default, this machine's cores.
        workers: How many of those to use. By default, all.
    """
    axes = [_values(*named) for named in {"n": n, "cutoff": cutoff, "p_s": p_s, "p": p}.items()]
    checks.whole("The sweep's size", math.prod(map(len, axes)), 1, MAX_CHAINS, "Split it in parts.")
    chains = [Chain(n, p, p_s, cutoff, discard) for n, cutoff, p_s, p in itertools.product(*axes)]
    threads = thread_count(workers, "workers")
    book = Ledger(out, COLUMNS, _key, "a sweep's results")
    book.prepare()
    unique = {_key(vars(chain)): chain for chain in chains}
    # A spreadsheet rounds long numbers, so a row also counts for a chain that is all but its own.
    spare = {_key(row, 7): row for key, row in book.rows.items() if key not in unique}
    for key, chain in unique.items():
        if key not in book.rows and (row := spare.pop(_key(vars(chain), 7), None)):
            book.rows[key] = row | vars(chain)
    missing = [chain for key, chain in unique.items() if key not in book.rows]
    with Progress(progress) as bar:
        for done, row in enumerate(_solved(missing, scheduler, threads), 1):
            if row["status"] == WORKER_LOST:
                # Dask blames every job that a dying worker held, so the next run tries it again.
                book.rows[_key(row)] = row
            else:
                book.add(row, {"cutoff": "none"})
            bar.update("Sweeping", done / len(missing))
    return [book.rows[key] for key in unique]


def _values(name: str, given: Any) -> list[Any]:
    given = checks.plain(given)
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [given]
    if not (values := list(itertools.islice(given, MAX_CHAINS + 1))):
        raise ValueError(f"{name} is empty. Give one value or more.")
    return values


def _key(row: Row, digits: int = 17) -> Hashable:
    p, p_s = (tuple(f"{x:.{digits}g}" for x in np.atleast_1d(row[name])) for name in ("p", "p_s"))
    return row["n"], p, p_s, row["cutoff"], row["discard"]


def _solved(chains: list[Chain], scheduler: Any, threads: int) -> Iterator[Row]:
    if scheduler is not None:
        work = [partial(_row, chain, 1) for chain in chains]
        for index, row in jobs.on_cluster(work, scheduler) if work else ():
            yield _blank(chains[index], WORKER_LOST) if isinstance(row, Exception) else row
        return
    # Small chains take a thread each. Large ones take turns, with all the threads and the memory.
    small = [partial(_row, chain, 1) for chain in chains if _is_small(chain)]
    yield from (row for _, row in jobs.on_threads(small, threads))
    yield from (_row(chain, threads) for chain in chains if not _is_small(chain))


def _is_small(chain: Chain) -> bool:
    return fits_in_key(chain) and size_of(chain).outcomes < _OUTCOMES_OF_A_SHORT_SOLVE


def _blank(chain: Chain, status: str) -> Row:
    return dict.fromkeys(COLUMNS) | vars(chain) | {"status": status}


def _row(chain: Chain, threads: int) -> Row:
    try:
        best = solve(chain, threads=threads, progress=False)
        plain = evaluate(chain, "swap-asap", progress=False)
    except (TooLargeError, MemoryError):
        return _blank(chain, TOO_LARGE)
    except PrecisionError:
        return _blank(chain, TOO_RARE)
    return _blank(chain, OK) | {
        "optimal": best.delivery_time,
        "swap_asap": plain.delivery_time,
        "advantage": gap_between(plain, best),
        "error_bound": max(best.error_bound, plain.error_bound),
    }
