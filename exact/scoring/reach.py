"""The states that a policy reaches from the empty chain, found by asking it in batches.

It is a breadth-first search. Mirror images are kept apart, since a policy need not be symmetric.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from repeater_gym.agents.agent import Agent
from repeater_gym.agents.builtin.compiled import TABLE
from repeater_gym.chain import Chain
from repeater_gym.exact import memory
from repeater_gym.exact.building import delayed
from repeater_gym.exact.building.numbering import KeyNumbering
from repeater_gym.exact.building.paced_states import paces
from repeater_gym.exact.building.states import check_keys_fit
from repeater_gym.exact.building.transitions import (
    Rows,
    delivery_ages,
    generation,
    generation_probabilities,
    stacked,
    sweep_order,
)
from repeater_gym.exact.scoring.asking import BATCH, Asker, Budget
from repeater_gym.exact.solving.markov import chained
from repeater_gym.slot.dynamics import parameters_of
from repeater_gym.slot.keys import (
    field_width,
    link_key,
)
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import spans


@dataclass(frozen=True, eq=False)
class Reached:
    """A policy's Markov chain, whole and in parts. Slot states are in `sweep_order`.

    Attributes:
        decisions: The keys of the decision states.
        bits: The Discrete action of each choice: a decision state with an action that it may take.
        generate: The transitions from slot states to decision states.
        act: The policy's probabilities, from decision states to choices.
        whole: The transitions from slot states to slot states and deliveries.
    """

    decisions: np.ndarray
    bits: np.ndarray
    generate: Rows
    act: Rows
    whole: Rows


def explore(chain: Chain, agent: Agent, progress: Progress) -> Reached:
    budget, slots, decisions, generation_from = (_start_delayed if chain.delay else _start)(
        chain, agent
    )
    asker = Asker(chain, agent, budget)
    generate, act, finish = [], [], []
    expanded = 0
    while expanded < slots.count:
        batch = slots.keys[expanded : expanded + max(BATCH >> max(chain.n - 10, 0), 1)]
        expanded, asked = expanded + len(batch), decisions.count
        rows = generation_from(batch)
        budget.spend(len(rows.to))
        generate.append(rows._replace(to=decisions.number(rows.to)))
        for low, high in spans(decisions.count - asked, asker.batch):
            choices, after = asker.follow(decisions.keys[asked + low : asked + high])
            act.append(choices)
            finish.append(after._replace(to=slots.number(after.to)))
            progress.update("Following the policy", (asked + high) / budget.states)
    asker.check_repeatable(decisions.keys)
    return _assembled(
        chain, slots.keys, decisions.keys, stacked(generate), stacked(act), stacked(finish)
    )


def _start_delayed(chain: Chain, agent: Agent) -> tuple[Any, ...]:
    budget = delayed.Budget(chain, every_action=False)
    return budget, *delayed.numberings(chain), partial(delayed.generation, chain)


def _start(chain: Chain, agent: Agent) -> tuple[Any, ...]:
    """The search's budget, its numberings of slot and decision states, and its generation."""
    check_keys_fit(chain)
    budget = Budget(chain)
    certain = parameters_of(chain).p == 1
    sure = sum(1 << int(segment) for segment in np.flatnonzero(certain))
    # Whatever the policy, the first slot has every pattern, and lone links get every age.
    lone = (
        len(ages)
        for ages, p_is_1 in zip(_lone_ages(chain)[::2], certain[::2], strict=True)
        if not p_is_1
    )
    budget.expect(max(2 ** int(sum(~certain)), math.prod(lone)))

    slots, decisions = KeyNumbering(), KeyNumbering()
    slots.number(np.zeros(1, np.int64))
    may_drop = chain.discard and not (agent.compiled and agent.compiled[0] < TABLE)
    if chain.cutoff and chain.n > 2 and not (sure or may_drop):
        slots.number(_lone_links(chain))  # else the search would take a round for each age

    def generation_from(batch: np.ndarray) -> Rows:
        start, keys, free = generation(chain, batch, sure)
        return Rows(start, keys, generation_probabilities(chain, start, free))

    return budget, slots, decisions, generation_from


def _lone_ages(chain: Chain) -> list[range]:
    """For each segment, the ages that its own link has at the ends of slots, if it only waits."""
    cutoff = chain.cutoff or 0
    return [range(0, cutoff - step + 1, step or cutoff + 1) for step in paces(chain)]


def _lone_links(chain: Chain) -> np.ndarray:
    """The slot states with one short link. No policy can swap there, so every policy gets there."""
    width, ages = field_width(chain), [np.array(one, np.int64) for one in _lone_ages(chain)]
    return np.concatenate(
        [link_key(k, k + 1, 0, width) + (ages[k] << (k * width + 1)) for k in range(chain.n - 1)]
    )


def _assembled(
    chain: Chain, slots: np.ndarray, decisions: np.ndarray, generate: Rows, act: Rows, finish: Rows
) -> Reached:
    order = np.arange(len(slots)) if chain.delay else sweep_order(chain, slots)
    places = np.append(np.argsort(order), np.arange(-delivery_ages(chain), 0)).astype(np.int32)
    generate = chained(
        Rows(np.arange(len(order) + 1), order.astype(np.int32), np.ones(len(order))), generate
    )
    bits, act = act.to, act._replace(to=np.arange(len(act.to), dtype=np.int32))
    finish = finish._replace(to=places[finish.to])
    entries = np.diff(finish.start)[generate.to].sum()
    memory.require(chain, 40 * entries, "the transitions of this policy")
    return Reached(decisions, bits, generate, act, chained(generate, finish))
