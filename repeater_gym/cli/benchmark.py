"""`repeater-gym benchmark`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from repeater_gym.cli import options as shared
from repeater_gym.cli import output, parsing


def benchmark(
    task: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="Repeat for several.", show_default="the first seven"),
    ] = None,
    algorithm: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Repeat for several: ppo, dqn, graph, or the ablations table, ppo-mlp, dqn-mlp.",
            show_default="ppo and dqn",
        ),
    ] = None,
    seeds: Annotated[int, Option(metavar="N", help="Run the seeds 0 … N−1.")] = 3,
    steps: Annotated[
        str | None, Option(metavar="N", help="A budget in place of each task's own.")
    ] = None,
    out: Annotated[
        Path, Option(metavar="DIR", help="Holds results.csv. A second run does what is missing.")
    ] = Path("runs/benchmark"),
    scheduler: shared.Scheduler = None,
    workers: shared.Workers = None,
    json: shared.Json = False,
) -> None:
    """Train the baselines on the fixed tasks, and print their median gaps."""
    budget = parsing.budget(steps)
    from repeater_gym.benchmarking import runs

    results = runs.benchmark(
        algorithm or None,
        task or None,
        seeds=seeds,
        steps=budget,
        out=out,
        scheduler=scheduler,
        workers=workers,
    )
    if json:
        output.print_json({"summary": results.summary(), "rows": results.rows})
    else:
        print(results)
    print(f"The results are in {out / 'results.csv'}", file=sys.stderr)
