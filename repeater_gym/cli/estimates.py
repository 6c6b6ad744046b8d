"""What `solve --approximate` reports: each figure with its uncertainty."""

import math
import warnings
from typing import Any

from repeater_gym import exact
from repeater_gym.cli import output, tables
from repeater_gym.cli.settings import Setting
from repeater_gym.exact.solving.gain import PrecisionError


def report(setting: Setting, near: exact.Approximation, json: bool) -> None:
    plain = _swap_asap(near)
    if json:
        record = _figures(setting, near) | {"estimate": not near.proven, "cutoffs": near.cutoffs}
        record["simulation"] = near.simulation and _figures(setting, near.simulation)
        record["swap_asap"] = plain and (
            _figures(setting, plain) | {"cutoff": plain.chain.cutoff, "gap": _gap(near, plain)}
        )
        output.print_json(record | output.chain_record(setting))
        return
    rows = [_row(setting, "optimal", near, near.proven)]
    if near.simulation:
        rows.append(_row(setting, "its policy, simulated", near.simulation))
    if plain:
        rows.append(_row(setting, output.swap_asap_name(setting, plain.chain.cutoff), plain))
    tables.print_table(output.title(setting), rows)
    tables.print_notes([_proof_note(near), *([_comparison(near, plain)] if plain else [])])


def _swap_asap(near: exact.Approximation) -> exact.Estimate | None:
    try:
        return exact.approximate_swap_asap(near.chain)
    except (exact.TooLargeError, PrecisionError) as error:  # the optimum is still worth reporting
        warnings.warn(f"Swap-asap is left out. {error}", stacklevel=2)
        return None


def _gap(near: exact.Estimate, plain: exact.Estimate) -> float:
    return max(near.rate / plain.rate - 1, 0)


def _figures(setting: Setting, result: exact.Estimate) -> dict[str, Any]:
    estimate = {"estimate": True, "uncertainty": result.uncertainty}
    return output.figures(setting, result.delivery_time, result.rate) | estimate


def _row(
    setting: Setting, name: str, result: exact.Estimate, proven: bool = False
) -> dict[str, str]:
    cells = output.cells(setting, _figures(setting, result), 6 if proven else 4)
    uncertainty = "proven" if proven else _share(result.uncertainty)
    return {"policy": name, **cells, "uncertainty": uncertainty}


def _share(uncertainty: float) -> str:
    """Rounded up, so that the uncertainty is never understated."""
    return f"± {math.ceil(uncertainty * 1e4) / 100:.2f}%"


def _proof_note(near: exact.Approximation) -> str:
    if near.proven:
        return "The chain was small enough to solve exactly. Swap-asap's row is an estimate."
    unchecked = " Deliveries are too rare to check the policy by simulation."
    note = "These are estimates, not proofs, as is the uncertainty of each rate."
    return note + unchecked * (not near.simulation)


def _comparison(near: exact.Approximation, plain: exact.Estimate) -> str:
    gap, what = _gap(near, plain), "key" if near.chain.objective else "deliveries"
    if gap > (uncertainty := (1 + gap) * (near.uncertainty + plain.uncertainty)):
        gain = f"{gap:.1%} ± {math.ceil(uncertainty * 1e3) / 1e3:.1%}"
        note = f"The optimum gives {gain} more {what} than swap-asap."
    else:
        note = "Any gain over swap-asap is too small for these estimates to tell."
    best = f" Cutoff {plain.chain.cutoff} is about swap-asap's own best."
    return note + best * bool(near.chain.objective and near.chain.cutoff)
