"""`repeater-gym train`."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from repeater_gym import exact
from repeater_gym.chain import Chain
from repeater_gym.cli import options as shared
from repeater_gym.cli import output, parsing
from repeater_gym.cli.chain_options import ChainOptions, takes_chain
from repeater_gym.drawing.formatting import percent, slots
from repeater_gym.support import checks, files


@takes_chain
def train(
    algorithm: Annotated[str, Argument(metavar="ppo|dqn", help="The baseline to train.")],
    given: ChainOptions,
    task: Annotated[
        str | None, Option(metavar="NAME", help="A benchmark task, in place of a chain.")
    ] = None,
    steps: Annotated[
        str | None,
        Option(metavar="N", help="Environment steps.", show_default="8e6, or the task's budget"),
    ] = None,
    seed: Annotated[int, Option(help="The seed of the agent and its environments.")] = 0,
    out: Annotated[
        Path | None,
        Option(metavar="DIR", help="Where model.zip goes.", show_default="a new folder in runs/"),
    ] = None,
    json: shared.Json = False,
) -> None:
    """Train a baseline, save it, and score it. Ctrl-C saves the model so far."""
    chain = given.chain()
    algorithm = checks.one_of("ALGORITHM", algorithm, ("ppo", "dqn"))
    if task is not None and given != ChainOptions():
        raise ValueError("Both --task and a chain were given. A task has its own chain: give one.")
    budget = parsing.budget(steps)
    from repeater_gym import baselines
    from repeater_gym.baselines import suite

    chosen = None if task is None else suite.task_named(task)
    chain = chosen.chain if chosen else chain
    out = out or files.unused_path(Path("runs", algorithm))
    try:
        model = baselines.train(algorithm, chosen or chain, steps=budget, seed=seed, out=out)
    except KeyboardInterrupt as interrupt:
        print("Stopped.", *getattr(interrupt, "__notes__", ()), file=sys.stderr)
        raise
    print(f"Wrote {out / 'model.zip'}", file=sys.stderr)
    run = {"algorithm": algorithm, "seed": seed, "steps": model.num_timesteps}
    run["model"] = str(out / "model.zip")
    try:
        score = exact.score(chain, model)
    except exact.TooLargeError:
        _report_simulated(
            chain, algorithm.upper(), suite.simulated(chain, model), run if json else None
        )
        return
    if json:
        output.print_json(output.score_record(chain, score) | run)
    else:
        output.print_scores(
            chain, {"swap-asap": exact.score(chain, "swap-asap"), algorithm.upper(): score}
        )


def _report_simulated(
    chain: Chain, name: str, row: dict[str, Any], run: dict[str, Any] | None
) -> None:
    if run:
        output.print_json(row | run | {"optimal": None, "chain": asdict(chain)})
        return
    rows = [
        [row["reference"], slots(row["reference_time"]), "", ""],
        [name, slots(row["delivery_time"]), f"± {row['margin']:.2f}", percent(row["gap"])],
    ]
    title = f"{chain}: too large to solve, so simulated beside the best named policy"
    output.print_table(title, ["policy", "delivery time", "95%", "gap"], rows)
