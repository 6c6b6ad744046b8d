"""A policy's figures as the commands give them: in a table for people, or one JSON object."""

import json
import math
from collections.abc import Sequence
from typing import Any

from repeater_gym import exact
from repeater_gym.chain import Chain, fields_of, greatest_pace, tells_fidelity
from repeater_gym.cli import tables
from repeater_gym.cli.settings import Setting
from repeater_gym.drawing import render
from repeater_gym.drawing.formatting import percent, slots
from repeater_gym.exact import Evaluation, Mistake, Score
from repeater_gym.fidelity import noise_fields
from repeater_gym.slot import actions
from repeater_gym.slot.links import Links, links_text


def print_json(record: dict[str, Any]) -> None:
    print(json.dumps(_finite(record), allow_nan=False))


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        # For tau_z, null would mean the default. As text, `Noise` takes it back.
        lasting = {key: "inf" for key in ("tau", "tau_z") if value.get(key) == math.inf}
        return {key: _finite(item) for key, item in value.items()} | lasting
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def title(setting: Setting) -> str:
    chain, lines = setting.chain, [str(setting.chain)]
    if lab := setting.hardware:
        lines.append(f"km={lab.km}, efficiency={lab.efficiency}, loss={lab.loss} dB/km")
    if slot := setting.slot:
        lines.append(f"{lines.pop() + ': a' if lab else 'A'} slot is {slot:g} s")
        if chain.cutoff is not None:
            pace = greatest_pace(chain)
            lines[-1] += f", and the cutoff {chain.cutoff // pace * slot:g} s"
            lines[-1] += " at the greatest pace" * bool(chain.ageing)
        lines.append(noise_line(setting))
    return tables.shortened("\n".join(lines))


def noise_line(setting: Setting) -> str:
    """The noise that was used, in a laboratory's terms."""
    noise, ageing, slot = setting.noise, setting.chain.ageing, setting.slot or 1
    if not noise:
        return "Noise: none was assumed. A link is as good as new until its cutoff."

    def times(tau: float) -> str:
        each = [tau * slot / k if k else math.inf for k in ageing] if ageing else [2 * tau * slot]
        inner = each[1:-1] if measured else each
        return (
            ", ".join(f"{time:.4g}" for time in (inner if len({*inner}) > 1 else inner[:1])) + " s"
        )

    measured = bool(ageing and len(ageing) > 2 and ageing[0] == ageing[-1] == 0)
    memories = f"T2={times(noise.tau)}"
    if noise.tau_z in (None, noise.tau):
        memories = f"depolarizing memories with T1={memories}"
    elif noise.tau_z == math.inf:
        memories = f"dephasing memories with {memories}"
    else:
        memories = f"memories with {memories} and T1={times(noise.tau_z or 0)}"
    parts = [
        f"f_new={noise.f_new}",
        memories if noise.tau < math.inf else "perfect memories",
        "ends that measure at once" if measured else "ends that store their qubits",
        "perfect swaps" if noise.swap_quality == 1 else f"swap quality {noise.swap_quality}",
        f"a herald after {noise.herald * slot:g} s" if noise.herald else "no wait for a herald",
    ]
    return f"Noise: {'; '.join(parts)}."


def chain_record(setting: Setting, has_optimum: bool = True) -> dict[str, Any]:
    """For JSON. A noise that only reports is no part of the chain."""
    record: dict[str, Any] = {"chain": fields_of(setting.chain)}
    record |= {"optimal_is_a_bound": True} if setting.chain.delay and has_optimum else {}
    reports = setting.noise and setting.slot and not setting.chain.objective
    return record | ({"noise": noise_fields(setting.noise)} if reports and setting.noise else {})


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
    known = tells_fidelity(result.chain, setting.noise) and result.delivery_time < math.inf
    fidelity = result.fidelity(noise=setting.noise) if known else None
    return figures(setting, result.delivery_time, result.rate, fidelity)


def optimal_figures(setting: Setting, best: exact.Solution) -> dict[str, float]:
    record = figures(setting, best.delivery_time, best.rate)
    if tells_fidelity(best.chain, setting.noise):
        record["fidelity"] = exact.evaluate(best.chain, best).fidelity(noise=setting.noise)
    return record


def best_name(setting: Setting) -> str:
    return "bound" if setting.chain.delay else "optimal"


def swap_asap_name(setting: Setting, cutoff: int | None) -> str:
    return (
        f"swap-asap, cutoff {cutoff}"
        if setting.chain.objective and cutoff is not None
        else "swap-asap"
    )


def swap_asap_note(cutoff: int | None) -> str:
    if cutoff is None:
        return "Nothing decays, so swap-asap needs no cutoff."
    return f"Cutoff {cutoff} is swap-asap's own best, of those up to the chain's."


def exact_row(setting: Setting, name: str, result: Evaluation, gap: float) -> dict[str, str]:
    return {"policy": name, **cells(setting, exact_figures(setting, result)), "gap": percent(gap)}


def score_record(setting: Setting, score: Score) -> dict[str, Any]:
    return exact_figures(setting, score.evaluation) | {
        "optimal": score.optimal,
        "optimal_rate": score.optimal_rate,
        "gap": score.gap,
        "error_bound": score.evaluation.error_bound,
        **chain_record(setting),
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
        print(f"   It {did}; {'the bound' if chain.delay else 'the optimum'} {best}.")


def _in_words(chain: Chain, links: Links, action: int) -> str:
    swaps, drops = actions.described(chain, links, action)
    parts = [f"swaps at {', '.join(map(str, swaps))}"] * bool(swaps)
    parts += [f"drops {links_text(drops)}"] * bool(drops)
    return " and ".join(parts) or "waits"
