"""Monte Carlo estimates of a policy's delivery time, for a chain of any length."""

import math
import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from repeater_gym.agents.intake.dispatch import as_agent
from repeater_gym.chain import Chain, delivered_state, delivery_reward, reported_noise
from repeater_gym.fidelity import Noise
from repeater_gym.simulation import rollouts
from repeater_gym.support import checks
from repeater_gym.support.errors import TooLargeError
from repeater_gym.support.free_memory import available, gib
from repeater_gym.support.intervals import Episode, mean_interval, ratio_interval
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import thread_count

MAX_EPISODES = 10**8
_BYTES_AN_EPISODE, _BYTES_WITH_NOISE = 56, 112  # at the peak, while the intervals are worked out
_UNSEEN_TIME = 3  # an episode of a kind that was not seen, as a multiple of the longest that was


@dataclass(frozen=True, eq=False)
class Simulation:
    """What `simulate` returns.

    Attributes:
        mean: The mean of `times`, or `inf` if no episode delivered.
        interval: A 95% confidence interval of the mean, `(low, high)`. It is Student's t, widened
            where episodes are few, nearly all alike, or much skewed.
        unfinished: How many episodes did not deliver. They are in none of the other figures.
        times: The delivery time of each episode that delivered, in slots.
        fidelities: Their delivered fidelities, if a noise was given, or on a key chain.
        rate: The mean reward per slot: secret bits on a key chain, and else deliveries.
        rate_interval: A 95% confidence interval of the rate, made in the same way.
        assumptions: What had to be assumed of the policy, in words.
    """

    mean: float
    interval: tuple[float, float]
    unfinished: int
    times: np.ndarray = field(repr=False)
    fidelities: np.ndarray | None = field(repr=False)
    rate: float = math.nan
    rate_interval: tuple[float, float] = (0.0, 1.0)
    assumptions: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Release 0.1 stored no rate, and each of its deliveries had a reward of 1."""
        low, high = state["interval"]
        vars(self).update({"rate": 1 / state["mean"], "rate_interval": (1 / high, 1 / low)} | state)


def simulate(
    chain: Chain,
    policy: Any,
    episodes: int = 10_000,
    seed: int | None = None,
    *,
    max_slots: int | None = None,
    f_new: float | None = None,
    tau: float | None = None,
    noise: Noise | None = None,
    action_mode: str | None = None,
    observation: str | None = None,
    deterministic: bool = True,
    threads: int | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Play episodes from the empty chain. It takes every policy that `exact.evaluate` takes.

    Named policies, solutions and approximations run compiled, on all cores, and where a p is under
    0.05 they skip the slots in which nothing happens. Others are asked about many episodes at once.
    If deliveries stop coming, it gives up and counts the rest as unfinished.

    Args:
        episodes: How many to play.
        seed: The same seed gives the same result, on any number of threads.
        max_slots: An episode is cut short here, counted in `unfinished`, and warned of. By
            default, after a million slots, of which those that are skipped do not count.
        f_new: With `tau`, gives `fidelities`: the fidelity of a new link. These two only
            report: a key chain's reward uses its own, which are also the defaults.
        tau: The memories' lifetime, in slots.
        noise: A `Noise`, in place of `f_new` and `tau`.
        threads: By default, one for each core.
    """
    agent = as_agent(chain, policy, action_mode, observation, deterministic)
    episodes = checks.whole("episodes", episodes, 1, MAX_EPISODES, "Pool several seeds' runs.")
    limits, limit = (rollouts.MAX_SLOTS, rollouts.DEFAULT_STEPS), "a million slots played"
    if max_slots is not None:
        max_slots = checks.whole("max_slots", max_slots, 1, rollouts.MAX_SLOTS)
        limits, limit = (max_slots, max_slots), f"max_slots={max_slots:,}"
    noise, threads = reported_noise(chain, f_new, tau, noise), thread_count(threads)
    _check_fit(episodes, _BYTES_WITH_NOISE if noise else _BYTES_AN_EPISODE)
    generator = np.random.default_rng(None if seed is None else checks.whole("seed", seed, 0))
    with Progress(progress) as bar:
        run = rollouts.Run(chain, episodes, limits, generator, bar)
        gave_up = run.play_compiled(agent.compiled, threads) if agent.compiled else run.play(agent)
    result = simulation_of(run, noise, agent.assumptions)
    if unfinished := result.unfinished:
        ending = (
            "were given up, since deliveries had stopped coming within"
            if gave_up
            else "were cut short at"
        )
        warnings.warn(
            f"{unfinished:,} of {episodes:,} episodes are unfinished: they {ending} "
            f"{limit}. They are left out of times, so its mean is too low. "
            "The policy may never deliver: exact.evaluate can tell. If it does, raise max_slots.",
            RuntimeWarning,
            stacklevel=2,
        )
    return result


def _check_fit(episodes: int, each: int) -> None:
    if episodes * each > 2**25 and episodes * each > (free := available()):
        raise TooLargeError(
            f"episodes is {episodes:,}, whose results would take about {gib(episodes * each)}, and "
            f"{gib(free)} is free. Give at most {free // each:,}, and pool several seeds' runs."
        )


def simulation_of(
    run: rollouts.Run, noise: Noise | None = None, assumptions: tuple[str, ...] = ()
) -> Simulation:
    chain, finished = run.chain, run.times > 0
    times, unfinished = run.times[finished], int(np.count_nonzero(~finished))
    mean, storage_time = float(times.mean()) if len(times) else math.inf, run.storage_time[finished]
    unseen = _UNSEEN_TIME * float(times.max(initial=1))
    low, high = mean_interval(times, 1, unseen)
    interval = (max(low, 1.0), high)
    rate, rate_interval = 1 / mean, (1 / interval[1], 1 / interval[0])
    if chain.objective:
        noise = noise or chain.objective
        bits, most = delivery_reward(chain, storage_time), float(delivery_reward(chain, 0))
        rate = float(bits.sum()) / max(float(times.sum(dtype=float)), 1.0)
        low, high = ratio_interval(bits, times, Episode(0, unseen), Episode(most, 1))
        rate_interval = (max(low, 0.0), min(high, most))
    fidelities = delivered_state(chain, noise).fidelity(storage_time) if noise else None
    return Simulation(
        mean, interval, unfinished, times, fidelities, rate, rate_interval, assumptions
    )
