"""How the benchmark scores a policy."""

import math
import warnings
from functools import cache
from typing import Any

from repeater_gym import exact, policies
from repeater_gym.chain import Chain
from repeater_gym.simulation.monte_carlo import Simulation, simulate
from repeater_gym.tasks import TASKS, Task, task_named  # noqa: F401  (pickles name suite.Task)

_SCORING_SEED = 20_220_713
_SLOTS_FOR_A_REFERENCE = 3e7
_SLOTS_FOR_A_POLICY = 1e6
_PILOT_EPISODES = 128


def scored(chain: Chain, policy: Any) -> dict[str, Any]:
    """The policy's time beside the optimum or, if that is out of reach, the best named policy."""
    try:
        score = exact.score(chain, policy, progress=False)
    except exact.TooLargeError:
        return simulated(chain, policy)
    plain = exact.evaluate(chain, "swap-asap", progress=False).delivery_time
    return _figures(score.delivery_time, 0.0, "optimal", score.optimal, plain) | {"gap": score.gap}


def simulated(chain: Chain, policy: Any) -> dict[str, Any]:
    """`margin` is half the 95% confidence interval. Unfinished episodes make the time `inf`."""
    name, best, plain = _named_times(chain)
    run = _estimate(chain, policy, _SLOTS_FOR_A_POLICY, int(min(25 * plain, 10**6)))
    if run.unfinished:
        return _figures(math.inf, math.inf, name, best, plain)
    return _figures(run.mean, run.interval[1] - run.mean, name, best, plain)


def _figures(
    time: float, margin: float, reference: str, best: float, plain: float
) -> dict[str, Any]:
    return {
        "delivery_time": time,
        "margin": margin,
        "reference": reference,
        "reference_time": best,
        "gap": time / best - 1,
        "swap_asap_gap": plain / best - 1,
    }


@cache
def _named_times(chain: Chain) -> tuple[str, float, float]:
    """The best named policy, its time, and swap-asap's."""
    pilots = {name: _estimate(chain, name, 0, 10**5) for name in policies.NAMES}
    best = min(pilots, key=lambda name: (pilots[name].unfinished, pilots[name].mean))
    runs = (_estimate(chain, name, _SLOTS_FOR_A_REFERENCE, 10**6) for name in (best, "swap-asap"))
    time, plain = (math.inf if run.unfinished else run.mean for run in runs)
    return best, time, plain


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
