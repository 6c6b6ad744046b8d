"""A simulation's figures with their intervals, as a table or for JSON."""

import math
from typing import Any

import numpy as np

from repeater_gym.chain import fields_of
from repeater_gym.cli import output, tables
from repeater_gym.cli.chain_options import Setting
from repeater_gym.simulation.monte_carlo import Simulation


def record(setting: Setting, run: Simulation) -> dict[str, Any]:
    fidelity, *fidelity_interval = _mean_and_interval(run.fidelities)
    found: dict[str, Any] = output.figures(setting, run.mean, run.rate, fidelity)
    found |= {"interval": run.interval, "rate_interval": run.rate_interval}
    found |= {"fidelity_interval": fidelity_interval} if fidelity else {}
    found |= {"unfinished": run.unfinished, "episodes": len(run.times) + run.unfinished}
    return found | {"estimate": True, "chain": fields_of(setting.chain)}


def print_run(setting: Setting, name: str, run: Simulation, how: str) -> None:
    """`how` ends the sentence that says that these are estimates."""
    found = record(setting, run)
    fidelities = found.get("fidelity_interval", (None, None))
    ends = zip(run.interval, run.rate_interval, fidelities, strict=True)
    records = found, *(output.figures(setting, *end) for end in ends)
    rows = [
        {"policy": label, **output.cells(setting, one, _digits(run))}
        for label, one in zip((name, "  95% from", "  95% to"), records, strict=True)
    ]
    tables.print_table(output.title(setting), rows)
    count = found["episodes"]
    note = f"An estimate from {count:,} episode{'s' * (count > 1)}{how}."
    if run.unfinished == count:
        note += " None of them finished, so the policy may never deliver."
    elif run.unfinished:
        note += f" {run.unfinished:,} did not finish and are left out, so the true time is longer."
    tables.print_notes([note])


def _mean_and_interval(fidelities: np.ndarray | None) -> tuple[Any, Any, Any]:
    from scipy.special import stdtrit

    if fidelities is None or not (count := len(fidelities)):
        return None, None, None
    mean, half = float(fidelities.mean()), 1.0
    if count > 1:
        half = float(stdtrit(count - 1, 0.975) * fidelities.std(ddof=1) / math.sqrt(count))
    return mean, max(mean - half, 0.25), min(mean + half, 1.0)


def _digits(run: Simulation) -> int:
    """As many as the interval makes worth reading."""
    half = (run.interval[1] - run.mean) / run.mean
    return min(max(2 - math.floor(math.log10(half)), 3), 8) if 0 < half < math.inf else 4
