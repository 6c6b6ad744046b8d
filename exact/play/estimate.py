"""`estimate_gap`: play a policy, and add up its regrets."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from repeater_gym.agents.agent import Agent, batch_limit, played_flags
from repeater_gym.agents.intake.dispatch import as_agent
from repeater_gym.chain import Chain, checked_chain, delivered_state
from repeater_gym.exact.play.record import GapEstimate, Record, settling_slots
from repeater_gym.exact.solving.solution import Solution
from repeater_gym.exact.solving.solver import check_optimum, optimum_of
from repeater_gym.fidelity import Noise, optional_noise
from repeater_gym.simulation.continuing import Chains
from repeater_gym.slot.stepping import UNDELIVERED
from repeater_gym.support import checks
from repeater_gym.support.progress import Progress

MAX_STEPS = 10**11


def estimate_gap(
    chain: Chain,
    policy: Any,
    steps: int = 1_000_000,
    seed: int | None = None,
    *,
    optimum: Solution | None = None,
    max_slots: int | None = None,
    f_new: float | None = None,
    tau: float | None = None,
    noise: Noise | None = None,
    action_mode: str | None = None,
    observation: str | None = None,
    deterministic: bool = True,
    threads: int | None = None,
    progress: bool | None = None,
) -> GapEstimate:
    """A policy's gap to the optimum, from the regrets of its actions. It may have a memory.

    It takes every policy that `simulate` does, and is far sharper than timing the deliveries.

    Args:
        steps: The slots to play, shared among some chains that run side by side.
        seed: The same seed gives the same result.
        optimum: This chain's solution, if you have it.
        max_slots: An episode is cut short here, which biases the gap. By default, none is.
        f_new: With `tau`, or `noise` in their place, gives `fidelity`, as for `simulate`.
        threads: For the solver. By default, one for each core.

    Raises:
        TooLargeError: The chain cannot be solved. `simulate` needs no solution.
    """
    check_optimum(checked_chain(chain), optimum)
    agent = as_agent(chain, policy, action_mode, observation, deterministic)
    steps = checks.whole("steps", steps, 1, MAX_STEPS)
    max_slots = None if max_slots is None else checks.whole("max_slots", max_slots, 1)
    noise = optional_noise(f_new, tau, noise)
    state = noise and delivered_state(chain, noise)
    generator = np.random.default_rng(None if seed is None else checks.whole("seed", seed, 0))
    optimum = optimum or optimum_of(chain, threads, progress)

    rows = _row_count(optimum, agent, steps)
    chains, record, fidelities = Chains(chain, rows, generator), Record(optimum, rows), np.zeros(2)
    idle = np.zeros(rows, bool)
    with Progress(progress) as bar:
        for done in range(0, steps, rows):
            idle[steps - done :] = True  # the last slot may have rows to spare
            flags = played_flags(chain, agent, chains.states, chains.slots == 0, generator)
            regrets = record.regrets(chains.states, flags, idle)
            record.add(regrets, idle, storage_time := chains.step(flags))
            if max_slots and (cut := chains.slots >= max_slots).any():
                chains.restart(cut)
                record.restart(cut)
            if state and len(delivered := storage_time[storage_time != UNDELIVERED]):
                fidelities += state.fidelity(delivered).sum(), len(delivered)
            bar.update("Playing", done / steps)
    found = record.estimate(stacklevel=2)
    fidelity = float(fidelities[0] / fidelities[1]) if fidelities[1] else None
    return replace(found, assumptions=agent.assumptions + found.assumptions, fidelity=fidelity)


def _row_count(optimum: Solution, agent: Agent, steps: int) -> int:
    """More rows are quicker, but each must run long enough for its empty start not to matter."""
    memory = optimum.delivery_time if agent.ask_with_memory else 0
    rows = min(math.sqrt(steps) / 4, steps / (16 * max(2 * settling_slots(optimum), memory)))
    return min(max(int(rows), 1), batch_limit(optimum.chain, agent))
