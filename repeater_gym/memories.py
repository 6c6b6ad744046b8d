"""From each memory's T2 and T1 to a chain's `ageing`, and the `tau` and `tau_z` of its noise."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_ROUNDING = 0.1  # by which a rate of decay may be rounded up, as a share of the worst memory's


class Memories(NamedTuple):
    """The times are in the unit that they were given in."""

    ageing: tuple[int, ...] | None
    tau: float
    tau_z: float | None


def memories_of(t2: Sequence[float], t1: Sequence[float]) -> Memories:
    """The least whole numbers that make no memory better than it is, and none much worse.

    The times are by node, and infinite where nothing decays.
    """
    rates, rates_z = 1 / np.array(t2, float), 1 / np.array(t1, float)
    if not (worst := rates.max()):
        return Memories(None, math.inf, None)
    for top in range(1, round(1 / _ROUNDING) + 1):
        ageing = np.ceil(rates / worst * top - 1e-9).astype(int)
        ageing = np.maximum(ageing, rates > 0)
        unit, unit_z = worst / top, (rates_z[rates > 0] / ageing[rates > 0]).max()
        if _is_near(ageing * unit, rates) and _is_near(ageing * unit_z, rates_z):
            break
    else:
        raise ValueError(
            f"t1 is {_listed(t1)} and t2 is {_listed(t2)}, but a link has one age, so T1/T2 must "
            "be about the same at every node that stores a qubit. Give the worst ratio for all."
        )
    share = 2 if (ageing == 1).all() else 1  # alike, they need no ageing, and tau is a link's
    tau = min(t2) * top / share
    tau_z = 1 / (share * unit_z) if unit_z else math.inf
    numbers = None if share == 2 else tuple(ageing.tolist())
    return Memories(numbers, tau, None if math.isclose(tau, tau_z) else max(float(tau_z), tau / 2))


def _is_near(used: np.ndarray, rates: np.ndarray) -> bool:
    return bool((used - rates <= (_ROUNDING + 1e-9) * rates.max()).all())


def _listed(times: Sequence[float]) -> str:
    return ", ".join(f"{time:g}" for time in times)
