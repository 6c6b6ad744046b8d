"""The options, other than a chain's, that several commands share."""

from typing import Annotated

from typer import Option

Json = Annotated[bool, Option("--json", help="Print one JSON object in place of the table.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster, not the local cores.")
]
Workers = Annotated[
    int | None, Option(metavar="N", help="How many local cores to use.", show_default="all")
]
Approximate = Annotated[
    bool, Option("--approximate", help="Estimate the optimum, for a cutoff too long to solve.")
]
MaxCutoff = Annotated[
    str | None, Option(metavar="SLOTS", help="With --approximate: the longest solved exactly.")
]
Seed = Annotated[int | None, Option(metavar="S", help="Repeats a run.", show_default="a new one")]
