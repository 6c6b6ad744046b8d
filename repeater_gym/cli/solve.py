"""`repeater-gym solve`."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from repeater_gym import exact
from repeater_gym.chain import ages_are_summed
from repeater_gym.cli import deadline as deadlines
from repeater_gym.cli import estimates, output, parsing, tables
from repeater_gym.cli import options as shared
from repeater_gym.cli.chain_options import ChainOptions, takes_chain
from repeater_gym.cli.settings import Setting, setting_of
from repeater_gym.exact.comparison import best_swap_asap
from repeater_gym.exact.scoring.gap import gap_between
from repeater_gym.support import checks, files

_IS_A_BOUND = "This is a bound for every team: a controller that saw everything would reach it."


@takes_chain
def solve(
    given: ChainOptions,
    method: Annotated[
        str, Option(metavar="value|policy", help="Value or policy iteration.")
    ] = "value",
    approximate: shared.Approximate = False,
    max_cutoff: shared.MaxCutoff = None,
    deadline: Annotated[
        str | None,
        Option(metavar="SLOTS", help="Aim for a delivery within so many slots, or a time: 5ms."),
    ] = None,
    out: Annotated[Path | None, Option(metavar="FILE.npz", help="Save the solution.")] = None,
    csv: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Write the policy as a table.")
    ] = None,
    json: shared.Json = False,
) -> None:
    """Find the optimal policy and its delivery time, with a proven bound, or estimate them."""
    setting = setting_of(given, reports=lambda chain: ages_are_summed(chain) and not approximate)
    if approximate and checks.one_of("--method", method, ("value", "policy")) != "value":
        raise ValueError("Both --method and --approximate were given. Leave --method out.")
    longest = parsing.max_cutoff(max_cutoff, approximate)
    others = {"--approximate": approximate, "--out": out, "--csv": csv}
    for aim, asked in (("--deadline", deadline is not None), ("--delay", setting.chain.delay)):
        for flag in (flag for flag, value in others.items() if value and asked):
            raise ValueError(f"Both {aim} and {flag} were given, which do not go together.")
    if deadline is not None:
        deadlines.report(setting, deadline, json)
        return
    _check_paths(out, csv)
    if approximate:
        near = exact.approximate(setting.chain, max_cutoff=longest)
        _write((out, near.save), (csv, partial(near.to_csv, slot=setting.slot)))
        estimates.report(setting, near, json)
    else:
        best = exact.solve(setting.chain, method)
        _write((out, best.save), (csv, best.to_csv))
        _report(setting, best, json)


def _check_paths(out: Path | None, csv: Path | None) -> None:
    if out and out.suffix.lower() == ".csv":
        raise ValueError(f"--out is {out}, but it saves an .npz. For a table, use --csv.")
    if out and csv and out.resolve() == csv.resolve():
        raise ValueError(f"--out and --csv are both {out}. Give each a file of its own.")
    for wanted in filter(None, (out, csv)):
        files.check_writable(wanted)


def _write(*outputs: tuple[Path | None, Callable[[Path], None]]) -> None:
    for path, write in outputs:
        if path:
            write(path)
            print(f"Wrote {path}", file=sys.stderr)


def _report(setting: Setting, best: exact.Solution, json: bool) -> None:
    own = output.optimal_figures(setting, best)
    plain = best_swap_asap(best.chain) if best.chain.objective else None
    if json:
        record = own | {
            name: getattr(best, name) for name in ("error_bound", "rate_bound", "method")
        }
        if plain:
            beside = {"cutoff": plain.chain.cutoff, "gap": gap_between(plain, best)}
            record["swap_asap"] = output.exact_figures(setting, plain) | beside
        output.print_json(record | output.chain_record(setting))
        return
    bound_note = [_IS_A_BOUND] * bool(best.chain.delay)
    row = {"policy": output.best_name(setting), **output.cells(setting, own)}
    if not plain:
        tables.print_table(
            output.title(setting), [row | {"error bound": f"{best.error_bound:.1e}"}]
        )
        tables.print_notes(bound_note)
        return
    name = output.swap_asap_name(setting, plain.chain.cutoff)
    rows = [row, output.exact_row(setting, name, plain, gap_between(plain, best))]
    tables.print_table(output.title(setting), rows)
    bound = f"{best.rate_bound / (setting.slot or 1):.1e} {output.rate_name(setting)}"
    tables.print_notes(
        [
            f"The {'bound' if bound_note else 'optimum'} is proven to within {bound}. "
            + f"{output.swap_asap_note(plain.chain.cutoff)}",
            *bound_note,
        ]
    )
