"""`repeater-gym sweep`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from repeater_gym import exact
from repeater_gym.cli import options as shared
from repeater_gym.cli import output, parsing
from repeater_gym.cli.chain_options import Discard
from repeater_gym.drawing.formatting import percent, slots

_ROWS_SHOWN = 40


def _axis(flag: str, example: str, default: str) -> Any:
    return Option(
        flag, metavar="VALUES", help=f"Repeat it, or give a range: {example}", show_default=default
    )


def sweep(
    n: Annotated[list[str] | None, _axis("--n", "3:6", "5")] = None,
    p: Annotated[list[str] | None, _axis("--p", "0.3:0.9:0.1", "0.9")] = None,
    p_s: Annotated[list[str] | None, _axis("--p-s", "0.5:1:0.25", "0.5")] = None,
    cutoff: Annotated[list[str] | None, _axis("--cutoff", "2:6", "2")] = None,
    discard: Discard = False,
    out: Annotated[
        Path | None,
        Option(
            metavar="FILE.csv", help="Gets each row at once. A second run does what is missing."
        ),
    ] = None,
    scheduler: shared.Scheduler = None,
    workers: shared.Workers = None,
    json: shared.Json = False,
) -> None:
    """Solve a grid of chains, and set swap-asap beside each optimum. Ranges include both ends."""
    rows = exact.sweep(
        parsing.axis("--n", n or ["5"], parsing.number),
        parsing.axis("--p", p or ["0.9"], parsing.probabilities),
        parsing.axis("--p-s", p_s or ["0.5"], parsing.probabilities),
        parsing.axis("--cutoff", cutoff or ["2"], parsing.cutoff),
        discard=discard,
        out=out,
        scheduler=scheduler,
        workers=workers,
    )
    if json:
        output.print_json({"rows": rows})
        return
    shown = rows[:_ROWS_SHOWN] if out else rows
    title = f"{len(rows):,} chain{'s' * (len(rows) > 1)}" + f", in {out}" * bool(out)
    if unsolved := sum(row["optimal"] is None for row in rows):
        title += f"; {unsolved:,} could not be solved"
    if len(shown) < len(rows):
        title += f". The first {len(shown)}:"
    cells = (
        [
            *(row[name] for name in ("n", "p", "p_s", "cutoff")),
            slots(row["optimal"]) or row["status"],
            slots(row["swap_asap"]),
            percent(row["advantage"]),
        ]
        for row in shown
    )
    output.print_table(
        title, ["n", "p", "p_s", "cutoff", "optimal", "swap-asap", "advantage"], cells, 4
    )
