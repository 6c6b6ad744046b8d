"""A policy's figures as the commands give them: in a table for people, or one JSON object."""

import json
import math
from collections.abc import Sequence
from typing import Any

from repeater_gym import exact
from repeater_gym.chain import Chain, ages_are_summed, fields_of
from repeater_gym.cli import tables
from repeater_gym.cli.chain_options import Setting
from repeater_gym.drawing import render
from repeater_gym.drawing.formatting import percent, slots
from repeater_gym.exact import Evaluation, Mistake, Score
from repeater_gym.slot import actions
from repeater_gym.slot.links import Links, links_text


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(_finite(record), allow_nan=False))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def title(setting: Setting) -> str:
    lines = [str(setting.chain)]
    if lab := setting.hardware:
        lines.append(f"km={lab.km}, efficiency={lab.efficiency}, loss={lab.loss} dB/km")
    if setting.slot:
        lines.append(f"{lines.pop() + ': a' if lab else 'A'} slot is {setting.slot:g} s")
    return tables.shortened("\n".join(lines))


def rate_name(setting: Setting, key: bool | None = None) -> str:
    """The heading of rates of key or of deliveries. By default, of the chain's objective."""
    key = bool(setting.chain.objective) if key is None else key
    return f"{'key bits' if key else 'deliveries'}/{'s' if setting.slot else 'slot'}"


def figures(
    setting: Setting, time: float, rate: float, fidelity: float | None = None
) -> dict[str, float]:
    """A policy's figures, under the keys that the JSON output uses."""
    record = {"delivery_time": time, "rate": rate}
    if slot := setting.slot:
        record |= {"seconds": time * slot, "rate_per_second": rate / slot}
    return record if fidelity is None else record | {"fidelity": fidelity}


def cells(setting: Setting, record: dict[str, Any], digits: int | None = None) -> dict[str, str]:
    """Format a record of `figures` as table cells. `digits` rounds those of an estimate."""
    time, rate = record["delivery_time"], record.get("rate_per_second", record["rate"])
    row = {"delivery time": _rounded(time, digits) if digits else slots(time)}
    if setting.slot:
        row["seconds"] = tables.figure(record["seconds"], digits or 6)
    if setting.slot or setting.chain.objective:
        row[rate_name(setting)] = tables.figure(rate, digits or 6)
    if "fidelity" in record:
        row["fidelity"] = f"{record['fidelity']:.{digits or 6}f}"
    return row


def _rounded(time: float, digits: int) -> str:
    return f"{time:,.0f}" if 10**digits <= time < 1e9 else tables.figure(time, digits)


def exact_figures(setting: Setting, result: Evaluation) -> dict[str, float]:
    known = setting.noise and ages_are_summed(result.chain) and result.delivery_time < math.inf
    fidelity = result.fidelity(**setting.noise) if known and setting.noise else None
    return figures(setting, result.delivery_time, result.rate, fidelity)


def optimal_figures(setting: Setting, best: exact.Solution) -> dict[str, float]:
    record = figures(setting, best.delivery_time, best.rate)
    if setting.noise and ages_are_summed(best.chain):
        record["fidelity"] = exact.evaluate(best.chain, best).fidelity(**setting.noise)
    return record


def swap_asap_name(setting: Setting, cutoff: int | None) -> str:
    return f"swap-asap, cutoff {cutoff}" if setting.chain.objective else "swap-asap"


def swap_asap_note(cutoff: int | None) -> str:
    return f"Cutoff {cutoff} is swap-asap's own best, of those up to the chain's."


def exact_row(setting: Setting, name: str, result: Evaluation, gap: float) -> dict[str, str]:
    return {"policy": name, **cells(setting, exact_figures(setting, result)), "gap": percent(gap)}


def score_record(setting: Setting, score: Score) -> dict[str, Any]:
    return exact_figures(setting, score.evaluation) | {
        "optimal": score.optimal,
        "optimal_rate": score.optimal_rate,
        "gap": score.gap,
        "error_bound": score.evaluation.error_bound,
        "chain": fields_of(setting.chain),
    }


def print_mistakes(chain: Chain, mistakes: Sequence[Mistake], count: int) -> None:
    if not mistakes:
        print("\nIt makes no mistake.")
        return
    print(f"\nThe worst {min(count, len(mistakes))} of its {len(mistakes):,} mistakes:")
    for rank, mistake in enumerate(mistakes[:count], 1):
        print(
            f"\n{rank}. Costs {mistake.cost:.4g} slots, in {mistake.visits:.4g} visits an episode"
        )
        print(
            "".join(f"   {line}" for line in render.as_text(chain, mistake.links).splitlines(True)),
            end="",
        )
        did, best = (
            _in_words(chain, mistake.links, a) for a in (mistake.action, mistake.best_action)
        )
        print(f"   It {did}; the optimum {best}.")


def _in_words(chain: Chain, links: Links, action: int) -> str:
    swaps, drops = actions.described(chain, links, action)
    parts = [f"swaps at {', '.join(map(str, swaps))}"] * bool(swaps)
    parts += [f"drops {links_text(drops)}"] * bool(drops)
    return " and ".join(parts) or "waits"
