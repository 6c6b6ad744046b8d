"""How the benchmark scores a policy."""

import math
import warnings
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from repeater_gym import exact, policies
from repeater_gym.agents.intake.dispatch import has_memory
from repeater_gym.chain import Chain
from repeater_gym.exact.play.record import margin_of
from repeater_gym.exact.solving.solver import optimum_of
from repeater_gym.simulation.monte_carlo import Simulation, simulate

_SCORING_SEED = 20_220_713
_SLOTS_FOR_A_REFERENCE = 3e7
_SLOTS_FOR_A_POLICY = 1e6
_PILOT_EPISODES = 128
_CUTOFFS_TRIED = 16


class _Performance(NamedTuple):
    """How a policy does at a cutoff. The margins are halves of 95% intervals, or 0 if exact."""

    name: str
    cutoff: int | None
    time: float
    rate: float
    margin: float = 0.0
    rate_margin: float = 0.0


def scored(chain: Chain, policy: Any) -> dict[str, Any]:
    """The policy beside the optimum or, if that is out of reach, the best named policy.

    An agent with a memory is scored by play. `assumptions` is no column: it has the result's own.
    """
    try:
        if has_memory(policy):
            return _played(chain, policy)
        score = exact.score(chain, policy, progress=False)
    except exact.TooLargeError:
        return simulated(chain, policy)
    own = _Performance("", chain.cutoff, score.delivery_time, score.rate)
    optimal = _Performance("optimal", chain.cutoff, score.optimal, score.optimal_rate)
    figures = _figures(chain, own, optimal, _swap_asap(chain))
    return figures | {"gap": score.gap, "assumptions": score.assumptions}


def _played(chain: Chain, policy: Any) -> dict[str, Any]:
    best, plain = optimum_of(chain, progress=False), _swap_asap(chain)
    found = exact.estimate_gap(
        chain, policy, int(_SLOTS_FOR_A_POLICY), _SCORING_SEED, optimum=best, progress=False
    )
    time, margin = best.delivery_time * (1 + found.gap), best.delivery_time * margin_of(found)
    rate = best.rate / (1 + found.gap)
    own = _Performance("", chain.cutoff, time, rate, margin, rate and rate * margin / time)
    if chain.objective:  # whose gap does not tell its delivery time
        timed = _performance("", chain, _timed(chain, policy, plain.time, best.delivery_time))
        own = own._replace(time=timed.time, margin=timed.margin)
    optimal = _Performance("optimal", chain.cutoff, best.delivery_time, best.rate)
    return _figures(chain, own, optimal, plain) | {"assumptions": found.assumptions}


def simulated(chain: Chain, policy: Any) -> dict[str, Any]:
    """`margin` is half the 95% confidence interval. Unfinished episodes make the time `inf`."""
    best, plain = _best_named(chain)
    run = _timed(chain, policy, plain.time, best.time)
    figures = _figures(chain, _performance("", chain, run), best, plain)
    return figures | {"assumptions": run.assumptions}


def _timed(chain: Chain, policy: Any, *usual_times: float) -> Simulation:
    return _estimate(chain, policy, _SLOTS_FOR_A_POLICY, int(min(25 * max(usual_times), 10**6)))


def _figures(
    chain: Chain, own: _Performance, best: _Performance, plain: _Performance
) -> dict[str, Any]:
    def gap(one: _Performance) -> float:
        if not chain.objective:
            return one.time / best.time - 1
        return best.rate / one.rate - 1 if one.rate else math.inf

    figures = {
        "delivery_time": own.time,
        "margin": own.margin,
        "reference": best.name + f" at cutoff {best.cutoff}" * (best.cutoff != chain.cutoff),
        "reference_time": best.time,
        "gap": gap(own),
        "swap_asap_gap": gap(plain),
    }
    if chain.objective:
        figures |= {"rate": own.rate, "rate_margin": own.rate_margin, "reference_rate": best.rate}
        figures["swap_asap_cutoff"] = plain.cutoff
    return figures


@cache
def _swap_asap(chain: Chain) -> _Performance:
    best = exact.best_swap_asap(chain)
    return _Performance("swap-asap", best.chain.cutoff, best.delivery_time, best.rate)


def _performance(name: str, chain: Chain, run: Simulation) -> _Performance:
    if run.unfinished:
        return _Performance(name, chain.cutoff, math.inf, 0.0, math.inf, math.inf)
    margins = run.interval[1] - run.mean, run.rate_interval[1] - run.rate
    return _Performance(name, chain.cutoff, run.mean, run.rate, *margins)


@cache
def _best_named(chain: Chain) -> tuple[_Performance, _Performance]:
    """The best named policy's, and swap-asap's. For secret key, each is at its own best cutoff."""
    chains, slots = [chain], 0.0
    if chain.objective and chain.cutoff:
        cutoffs = {int(m) - 1 for m in np.geomspace(1, chain.cutoff + 1, _CUTOFFS_TRIED).round()}
        chains = [replace(chain, cutoff=m) for m in sorted(cutoffs, reverse=True)]
        slots = _SLOTS_FOR_A_REFERENCE / 100
    pilots = {
        (name, one): _estimate(one, name, slots, 10**5) for name in policies.NAMES for one in chains
    }
    ranked = sorted(pilots, key=lambda key: (pilots[key].unfinished, -pilots[key].rate))
    best, plain = (
        _performance(name, one, _estimate(one, name, _SLOTS_FOR_A_REFERENCE, 10**6))
        for name, one in (ranked[0], next(key for key in ranked if key[0] == "swap-asap"))
    )
    return best, plain


def _estimate(chain: Chain, policy: Any, slots: float, max_slots: int) -> Simulation:
    """A pilot run and, if all of that delivers, a fresh run of about so many slots."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* episodes are unfinished")
        run = simulate(
            chain, policy, _PILOT_EPISODES, _SCORING_SEED, max_slots=max_slots, progress=False
        )
        if run.unfinished or (episodes := int(slots / run.mean)) <= _PILOT_EPISODES:
            return run
        return simulate(
            chain, policy, episodes, _SCORING_SEED + 1, max_slots=max_slots, progress=False
        )
