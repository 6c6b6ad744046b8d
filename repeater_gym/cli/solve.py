"""`repeater-gym solve`."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

from typer import Option

from repeater_gym import exact
from repeater_gym.cli import options as shared
from repeater_gym.cli import output
from repeater_gym.cli.chain_options import ChainOptions, takes_chain
from repeater_gym.drawing.formatting import slots
from repeater_gym.support import files


@takes_chain
def solve(
    given: ChainOptions,
    method: Annotated[str, Option(metavar="value|policy", help="Which iteration.")] = "value",
    out: Annotated[Path | None, Option(metavar="FILE.npz", help="Save the solution.")] = None,
    csv: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Write the policy as a table.")
    ] = None,
    json: shared.Json = False,
) -> None:
    """Find the optimal policy and its delivery time, with a proven bound."""
    chain = given.chain()
    if out and out.suffix.lower() == ".csv":
        raise ValueError(f"--out is {out}, but it saves an .npz. For a table, use --csv.")
    for wanted in filter(None, (out, csv)):
        files.check_writable(wanted)
    best = exact.solve(chain, method)
    for path, write in ((out, best.save), (csv, best.to_csv)):
        if path:
            write(path)
            print(f"Wrote {path}", file=sys.stderr)
    if json:
        figures = {name: getattr(best, name) for name in ("delivery_time", "error_bound", "method")}
        output.print_json(figures | {"chain": asdict(chain)})
    else:
        row = ["optimal", slots(best.delivery_time), f"{best.error_bound:.1e}"]
        output.print_table(str(chain), ["policy", "delivery time", "error bound"], [row])
