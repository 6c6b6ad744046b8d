"""Sweeps: the optimum beside swap-asap, over a grid of chains."""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from repeater_gym.batch import jobs
from repeater_gym.batch.resumable_csv import Extra, ResumableCSV, Row
from repeater_gym.chain import Chain, checked_chain, tells_fidelity
from repeater_gym.exact import grid_file
from repeater_gym.exact.approximation import optimum
from repeater_gym.exact.approximation.coarsening import LEAST_CUTOFF
from repeater_gym.exact.approximation.swap_asap import approximate_swap_asap
from repeater_gym.exact.building.states import size_of
from repeater_gym.exact.comparison import best_swap_asap
from repeater_gym.exact.grid_file import (
    ESTIMATE,
    OK,
    OUT_OF_REACH,
    TOO_LARGE,
    TOO_RARE,
    WORKER_LOST,
    key_of,
)
from repeater_gym.exact.scoring.evaluation import evaluate
from repeater_gym.exact.scoring.gap import gap_between
from repeater_gym.exact.solving.gain import PrecisionError
from repeater_gym.exact.solving.solver import solve
from repeater_gym.fidelity import Noise, SecretKey, noise_fields, noise_from
from repeater_gym.slot.keys import fits_in_key
from repeater_gym.support import checks, files
from repeater_gym.support.errors import OutOfReachError, TooLargeError
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import thread_count

MAX_CHAINS = 100_000

_OUTCOMES_OF_A_SHORT_SOLVE = 2e6
_ROWS_CHECKED = 16


class Case(NamedTuple):
    """A chain to solve, and its hardware figures. `slot_seconds` adds their columns.

    Attributes:
        noise: That by which to report fidelities, if the chain has no objective.
        status: Why the chain that was asked for cannot exist. Then `chain` has what it would have
            had but for a cutoff and an objective, and `for_key` says if it was to have one.
        sets_cutoff: Whether that noise was given to set the cutoff, and not for its own sake.
    """

    chain: Chain
    slot_seconds: float | None = None
    km: Any = None
    efficiency: Any = None
    noise: Noise | None = None
    approximate: bool = False
    max_cutoff: int | None = None
    status: str | None = None
    for_key: bool = False
    sets_cutoff: bool = False

    @property
    def known_noise(self) -> Noise | None:
        told = self.for_key or tells_fidelity(self.chain, self.noise)
        return self.chain.objective or (self.noise if told else None)

    def cells(self) -> Row:
        cells = vars(self.chain) | {name: getattr(self, name) for name in self._fields[1:4]}
        if noise := self.known_noise:
            reports = not (self.chain.objective or self.for_key)
            cells |= noise_fields(noise) | {"noise_only_reports": reports}
        if self.status:
            cells |= {"cutoff": None, "status": self.status}
            cells |= {"discard": True, "swap_age": "sum"} if self.for_key else {}
        return cells

    def extras(self) -> list[Extra]:
        cells = self.cells()
        needs = (
            (grid_file.AGES, cells["swap_age"] == "sum"),
            (grid_file.KEY, grid_file.is_for_key(cells)),
            (grid_file.REPORTED, cells.get("noise_only_reports")),
            (grid_file.NOISE, any(map(cells.get, grid_file.NOISE.columns))),
            (grid_file.SECONDS, self.slot_seconds),
            (grid_file.FIDELITY, self.known_noise),
            (grid_file.ESTIMATES, self.approximate),
        )
        return [extra for extra, needed in needs if needed]


def status_of(error: Exception) -> str:
    if isinstance(error, OutOfReachError):
        return OUT_OF_REACH
    return TOO_RARE if isinstance(error, PrecisionError) else TOO_LARGE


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
    ageing: Any = None,
    noise: Any = None,
    approximate: bool = False,
    max_cutoff: int | None = None,
) -> list[dict[str, Any]]:
    """Solve every combination, and return a row for each, in the grid's order.

    A row has the chain's fields, `optimal`, `swap_asap`, `advantage` (swap-asap's gap),
    `error_bound` and `status`. A chain that cannot be solved has `None`s: see its status.

    For secret key it also has `f_new`, `tau`, `optimal_rate`, `swap_asap_rate` and `rate_bound`.
    Swap-asap's figures are then those of its own best cutoff, `swap_asap_cutoff`. Wherever the
    noise is known and ages are summed, it has the mean `fidelity` and `swap_asap_fidelity`.

    Args:
        n: One value or several; likewise `p`, `p_s`, `cutoff`, `swap_age` and `objective`. For an
            uneven chain, put its values in a list of their own: `p=[(0.9, 0.3, 0.6, 0.8)]`.
        chains: In place of all those, the chains themselves, such as `Chain.for_key` makes.
        out: A CSV file that gets each row as it is finished. Rows already there are not redone.
        scheduler: The address of a Dask scheduler, or a client. By default, this machine's cores.
        workers: How many of those to use. By default, all.
        ageing: One chain's, or a list of them.
        noise: One `Noise` or several, by which to report fidelities on chains with no objective.
        approximate: Whether to estimate the chains that `approximate` would not simply solve.
            Such a row has the status "estimate", `uncertainty` and `swap_asap_uncertainty`.
        max_cutoff: With that, as for `approximate`.
    """
    if ageing is not None and all(map(checks.is_number, ageing := _values("ageing", ageing))):
        ageing = [ageing]
    given = {"ageing": ageing, "swap_age": swap_age, "objective": objective, "discard": [discard]}
    given |= {"n": n, "cutoff": cutoff, "p_s": p_s, "p": p}
    axes = {name: _values(name, values) for name, values in given.items()}
    noises = [one and noise_from("noise", one, Noise) for one in _values("noise", noise)]
    check_size(math.prod(map(len, axes.values())) * len(noises))
    grid = [_case(dict(zip(axes, one, strict=True))) for one in itertools.product(*axes.values())]
    if chains is not None:
        if grid != [Case(Chain())]:
            raise ValueError("Both chains and a grid of fields were given. Give one or the other.")
        grid = [Case(checked_chain(chain)) for chain in _values("chains", chains)]
        check_size(len(grid) * len(noises))
    if max_cutoff is not None:
        max_cutoff = checks.whole("max_cutoff", max_cutoff, LEAST_CUTOFF)
        if not approximate:
            raise ValueError("max_cutoff was given without approximate=True. Give both.")
    options = {"approximate": checks.switch("approximate", approximate), "max_cutoff": max_cutoff}
    cases = [_reporting(case, one)._replace(**options) for one in noises for case in grid]  # type: ignore[arg-type]
    return rows_for(cases, out, scheduler, workers, progress)


def _case(fields: dict[str, Any]) -> Case:
    try:
        return Case(Chain(**fields))
    except OutOfReachError as error:
        key = noise_from("objective", fields["objective"], SecretKey)
        fields["objective"] = None
        chain = Chain(**fields)
        return Case(chain, noise=key, status=status_of(error), for_key=True)


def _reporting(case: Case, noise: Noise | None) -> Case:
    if noise and (case.known_noise or not tells_fidelity(case.chain, noise)):
        raise ValueError(
            f"noise was given, but it has no fidelity to report on {case.chain}. Give "
            'swap_age="sum", a cutoff and no objective: a chain for key reports by its own.'
        )
    return case._replace(noise=noise) if noise else case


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
    for case in cases:
        checked_chain(case.chain)
    needed = [*{extra.mark: extra for case in cases for extra in case.extras()}.values()]
    results = grid_file.opened(out)
    unique = {key_of(case.cells()): case for case in cases}
    found = _done_before(results, unique)
    if not results.has("swap_age"):
        _check_not_summed(results.rows.values(), out)
    missing = [case for key, case in unique.items() if key not in found]
    results.prepare(needed if missing else [])
    with Progress(progress) as bar:
        for done, (case, row) in enumerate(_solved(missing, scheduler, threads), 1):
            found[key_of(case.cells())] = row
            # Dask blames every job that a dying worker held, so the next run tries it again.
            known = results.rows.get(key_of(row), {}).get("status") == row["status"] != OK
            if row["status"] != WORKER_LOST and not known:
                results.add(row, {"cutoff": "none"})
            bar.update("Sweeping", done / len(missing))
    *names, last = grid_file.COLUMNS
    names += [*(name for extra in needed for name in extra.columns), last]
    rows = (found[key] | case.cells() for key, case in unique.items())
    return [{name: row.get(name) for name in names} for row in rows]


def _done_before(results: ResumableCSV, unique: dict[Hashable, Case]) -> dict[Hashable, Row]:
    # A spreadsheet rounds long numbers, so a row also counts for a chain equal to 7 digits.
    spare = {key_of(row, 7): row for key, row in results.rows.items() if key not in unique}
    found = {}
    for key, case in unique.items():
        forms = [case.cells() | {"status": ESTIMATE}] * case.approximate
        forms = [case.cells(), *forms, *[case._replace(noise=None).cells()] * case.sets_cutoff]
        for cells in forms[: 1 if case.status else None]:
            row = results.rows.get(key_of(cells)) or spare.pop(key_of(cells, 7), None)
            if row and (case.status or not case.approximate or row["status"] in (OK, ESTIMATE)):
                found[key] = row
                break
    return found


def _check_not_summed(rows: Iterable[Row], path: files.PathLike | None) -> None:
    """A file with no `swap_age` may have lost that column. Some of swap-asap's times show it."""

    def fits(chain: Chain, time: float) -> bool:
        found = evaluate(chain, "swap-asap", progress=False).delivery_time
        return math.isclose(found, time, rel_tol=1e-6)

    times = {}
    for row in rows:
        if row["status"] == OK and row["n"] > 3 and row["cutoff"] and not row.get("tau"):
            with suppress(ValueError):
                times[Chain(row["n"], row["p"], row["p_s"], row["cutoff"])] = row["swap_asap"]
    small = [*filter(_is_small, times)]
    least = sorted(filter(fits_in_key, times), key=lambda chain: size_of(chain).outcomes)[:1]
    for chain in small[:: -(len(small) // _ROWS_CHECKED + 1)] or least:
        with suppress(TooLargeError, PrecisionError):
            if not fits(chain, times[chain]) and fits(replace(chain, swap_age="sum"), times[chain]):
                raise ValueError(
                    f"{path} has no column swap_age, but its row for {chain} has summed ages. It "
                    "was left as it is. Put that column back, or give another path."
                )


def _values(name: str, given: Any) -> list[Any]:
    if getattr(given, "ndim", None) == 0:  # a NumPy number, or a tensor of one
        given = checks.as_held(given)
    if isinstance(given, str | Mapping) or not isinstance(given, Iterable):
        return [given]
    if not (values := list(itertools.islice(given, MAX_CHAINS + 1))):
        raise ValueError(f"{name} is empty. Give one value or more.")
    return values


def _solved(cases: list[Case], scheduler: Any, threads: int) -> Iterator[tuple[Case, Row]]:
    yield from ((case, case.cells()) for case in cases if case.status)
    cases = [case for case in cases if not case.status]
    if scheduler is not None:
        work = [partial(_row, case, 1) for case in cases]
        for index, row in jobs.on_cluster(work, scheduler) if work else ():
            lost = cases[index].cells() | {"status": WORKER_LOST}
            yield cases[index], lost if isinstance(row, Exception) else row
        return
    # Small chains take a thread each. Large ones take turns, with all the threads and the memory.
    small = [case for case in cases if _is_small(case.chain)]
    work = [partial(_row, case, 1) for case in small]
    yield from ((small[index], row) for index, row in jobs.on_threads(work, threads))
    yield from ((case, _row(case, threads)) for case in cases if not _is_small(case.chain))


def _is_small(chain: Chain) -> bool:
    return fits_in_key(chain) and size_of(chain).outcomes < _OUTCOMES_OF_A_SHORT_SOLVE


def _row(case: Case, threads: int) -> Row:
    chain = case.chain
    try:
        if case.approximate and not optimum.is_solved_exactly(chain, case.max_cutoff):
            best, plain, row = _estimated(case, threads)
        else:
            best, plain, row = _exact(case, threads)
    except (TooLargeError, MemoryError, PrecisionError) as error:
        return case.cells() | {"status": status_of(error)}
    row |= {"optimal": best.delivery_time, "swap_asap": plain.delivery_time}
    if chain.objective:
        row |= {"optimal_rate": best.rate, "swap_asap_rate": plain.rate}
        row["swap_asap_cutoff"] = plain.chain.cutoff
    if slot := case.slot_seconds:
        row |= {"seconds": best.delivery_time * slot, "rate_per_second": best.rate / slot}
    return case.cells() | row


def _exact(case: Case, threads: int) -> tuple[Any, Any, Row]:
    best, plain = solve(case.chain, threads=threads, progress=False), best_swap_asap(case.chain)
    row: Row = {"advantage": gap_between(plain, best), "status": OK}
    row["error_bound"] = max(best.error_bound, plain.error_bound)
    if case.chain.objective:
        row["rate_bound"] = max(best.rate_bound, plain.rate_bound)
    if noise := case.known_noise:
        row["fidelity"] = evaluate(case.chain, best, progress=False).fidelity(noise=noise)
        row["swap_asap_fidelity"] = plain.fidelity(noise=noise)
    return best, plain, row


def _estimated(case: Case, threads: int) -> tuple[Any, Any, Row]:
    options: dict[str, Any] = {"threads": threads, "progress": False}
    near = optimum.approximate(case.chain, max_cutoff=case.max_cutoff, **options)
    plain = approximate_swap_asap(case.chain, **options)
    row = {"advantage": max(near.rate / plain.rate - 1, 0), "status": ESTIMATE}
    return (
        near,
        plain,
        row | {"uncertainty": near.uncertainty, "swap_asap_uncertainty": plain.uncertainty},
    )
