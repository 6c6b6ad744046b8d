"""The commands. What needs an extra is imported when it is run."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from .. import checks, exact, files, models, policies
from ..chain import Chain
from ..tables import percent, slots
from . import options as shared
from . import output, parsing

app = Typer(
    help="Optimal swap policies for quantum repeater chains, and exact scores for agents.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)

_SWEEP_ROWS_SHOWN = 40


@app.command()
def solve(
    n: shared.Nodes = None,
    p: shared.P = None,
    p_s: shared.PS = None,
    cutoff: shared.Cutoff = None,
    discard: shared.Discard = False,
    f_new: shared.FNew = None,
    f_min: shared.FMin = None,
    tau: shared.Tau = None,
    method: Annotated[str, Option(metavar="value|policy", help="Which iteration.")] = "value",
    out: Annotated[Path | None, Option(metavar="FILE.npz", help="Save the solution.")] = None,
    csv: Annotated[
        Path | None, Option(metavar="FILE.csv", help="Write the policy as a table.")
    ] = None,
    json: shared.Json = False,
) -> None:
    """Find the optimal policy and its delivery time, with a proven bound."""
    chain = shared.chain_of(Chain(), n, p, p_s, cutoff, discard, f_new, f_min, tau)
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


@app.command()
def evaluate(
    policy: Annotated[
        str,
        Argument(help=f"A saved solution, a model.zip, or one of: {', '.join(policies.NAMES)}."),
    ],
    n: shared.Nodes = None,
    p: shared.P = None,
    p_s: shared.PS = None,
    cutoff: shared.Cutoff = None,
    discard: shared.Discard = False,
    f_new: shared.FNew = None,
    f_min: shared.FMin = None,
    tau: shared.Tau = None,
    mistakes: Annotated[int, Option(metavar="K", help="Draw the K costliest mistakes.")] = 0,
    json: shared.Json = False,
) -> None:
    """Score a policy exactly. A file's own chain fills in the chain options that you leave out."""
    checks.whole("--mistakes", mistakes, 0)
    name, agent, own_chain = _policy_named(policy)
    chain = shared.chain_of(own_chain or Chain(), n, p, p_s, cutoff, discard, f_new, f_min, tau)
    solved = isinstance(agent, exact.Solution) and agent.chain == chain
    score = exact.score(chain, agent, optimum=agent if solved else None)
    if json:
        record = _score_record(chain, score) | {"policy": name}
        if mistakes:
            record["mistakes"] = [asdict(mistake) for mistake in score.mistakes[:mistakes]]
        output.print_json(record)
        return
    _print_scores(chain, {name: score})
    if mistakes:
        output.print_mistakes(chain, score.mistakes, mistakes)


def _policy_named(text: str) -> tuple[str, Any, Chain | None]:
    """The policy's name, the policy, and the chain that it was made for, if it tells."""
    path = Path(text)
    if (path / "model.zip").is_file():
        path /= "model.zip"
    if not path.is_file():
        if path.suffix or len(path.parts) > 1:
            raise FileNotFoundError(f"POLICY is {text}, but there is no such file.")
        name = checks.one_of("POLICY", text, (*policies.NAMES, "FILE.npz", "model.zip"))
        return name, name, None
    if path.suffix.lower() != ".zip":
        solution = exact.load(path)
        return text, solution, solution.chain
    from ..baselines.saved import load_model

    model = load_model(path)
    return text, model, models.training_chain(model)


def _score_record(chain: Chain, score: exact.Score) -> dict[str, Any]:
    figures = {name: getattr(score, name) for name in ("delivery_time", "optimal", "gap")}
    return figures | {"error_bound": score.evaluation.error_bound, "chain": asdict(chain)}


def _print_scores(chain: Chain, scores: dict[str, exact.Score]) -> None:
    rows = [[name, slots(s.delivery_time), percent(s.gap)] for name, s in scores.items()]
    optimal = ["optimal", slots(next(iter(scores.values())).optimal), ""]
    output.print_table(str(chain), ["policy", "delivery time", "gap"], [optimal, *rows])


@app.command()
def train(
    algorithm: Annotated[str, Argument(metavar="ppo|dqn", help="The baseline to train.")],
    n: shared.Nodes = None,
    p: shared.P = None,
    p_s: shared.PS = None,
    cutoff: shared.Cutoff = None,
    discard: shared.Discard = False,
    f_new: shared.FNew = None,
    f_min: shared.FMin = None,
    tau: shared.Tau = None,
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
    flags = (n, p, p_s, cutoff, discard, f_new, f_min, tau)
    chain = shared.chain_of(Chain(), *flags)
    algorithm = checks.one_of("ALGORITHM", algorithm, ("ppo", "dqn"))
    if task is not None and any(flags):
        raise ValueError("Both --task and a chain were given. A task has its own chain: give one.")
    budget = parsing.budget(steps)
    from .. import baselines
    from ..baselines import suite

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
        output.print_json(_score_record(chain, score) | run)
    else:
        _print_scores(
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


@app.command()
def benchmark(
    task: Annotated[
        list[str] | None, Option(metavar="NAME", help="Repeat for several.", show_default="all")
    ] = None,
    algorithm: Annotated[
        list[str] | None, Option(metavar="ppo|dqn", help="Likewise.", show_default="both")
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
    from .. import baselines

    results = baselines.benchmark(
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


def _axis(flag: str, example: str, default: str) -> Any:
    return Option(
        flag, metavar="VALUES", help=f"Repeat it, or give a range: {example}", show_default=default
    )


@app.command()
def sweep(
    n: Annotated[list[str] | None, _axis("--n", "3:6", "5")] = None,
    p: Annotated[list[str] | None, _axis("--p", "0.3:0.9:0.1", "0.9")] = None,
    p_s: Annotated[list[str] | None, _axis("--p-s", "0.5:1:0.25", "0.5")] = None,
    cutoff: Annotated[list[str] | None, _axis("--cutoff", "2:6", "2")] = None,
    discard: shared.Discard = False,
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
    shown = rows[:_SWEEP_ROWS_SHOWN] if out else rows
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


@app.command()
def figures(
    out: Annotated[Path, Option(metavar="DIR", help="Gets a PNG and a CSV for each.")] = Path(
        "figures"
    ),
    json: shared.Json = False,
) -> None:
    """Compute the paper's ten data figures."""
    from ..exact.figures import draw_all

    written = [str(path) for path in draw_all(out)]
    if json:
        output.print_json({"figures": written})
    else:
        print(*written, sep="\n")
