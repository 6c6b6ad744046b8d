"""`repeater-gym figures`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from repeater_gym.cli import options as shared
from repeater_gym.cli import output


def figures(
    out: Annotated[Path, Option(metavar="DIR", help="Gets a PNG and a CSV for each.")] = Path(
        "figures"
    ),
    json: shared.Json = False,
) -> None:
    """Compute the paper's ten data figures."""
    from repeater_gym.paper.figures import draw_all

    written = [str(path) for path in draw_all(out)]
    if json:
        output.print_json({"figures": written})
    else:
        print(*written, sep="\n")
