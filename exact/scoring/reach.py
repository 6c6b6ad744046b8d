"""The states that a policy reaches from the empty chain, found by asking it in batches.

It is a breadth-first search. Mirror images are kept apart, since a policy need not be symmetric.
"""

from dataclasses import dataclass

import numpy as np

from repeater_gym.agents.agent import Agent
from repeater_gym.chain import Chain, flag_count
from repeater_gym.exact import memory
from repeater_gym.exact.building.numbering import KeyNumbering
from repeater_gym.exact.building.states import check_keys_fit, size_of
from repeater_gym.exact.building.transitions import (
    Rows,
    delivery_ages,
    generation,
    generation_probabilities,
    outcomes,
    split,
    starts_of,
    sweep_order,
)
from repeater_gym.exact.solving.markov import chained
from repeater_gym.slot import actions
from repeater_gym.slot.dynamics import parameters_of
from repeater_gym.slot.keys import (
    field_width,
    link_key,
    states_of_keys,
)
from repeater_gym.slot.links import links_of
from repeater_gym.support.jit import kernel
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import spans

MAX_ENTRIES_UNSURE = 2**23  # where the chain's states would not all fit, the search stops here
_BYTES_AN_ENTRY = 200
_BATCH = 2**15
_LEAST_REPEATS = 1_000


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


class _Budget:
    """Counts what the search stores, and ends it well before memory runs out."""

    def __init__(self, chain: Chain) -> None:
        self.chain, self.spent, self.checked = chain, 0, 0
        self.states = size_of(chain).decision_states
        self.sure_to_fit = memory.fits(_BYTES_AN_ENTRY * self.states)

    def expect(self, entries: int) -> None:
        if entries > MAX_ENTRIES_UNSURE and not self.sure_to_fit:
            raise memory.too_large(
                self.chain,
                f"its {self.states:.2g} decision states would take about "
                f"{memory.gib(_BYTES_AN_ENTRY * self.states)}, and this policy has over "
                f"{MAX_ENTRIES_UNSURE:,} transitions among them",
            )

    def spend(self, entries: int) -> None:
        self.spent += entries
        self.expect(self.spent)
        if self.spent > 1.2 * self.checked:
            self.checked = self.spent
            memory.require(self.chain, 80 * self.spent, "the transitions of this policy")


def explore(chain: Chain, agent: Agent, progress: Progress) -> Reached:
    check_keys_fit(chain)
    budget = _Budget(chain)
    certain = parameters_of(chain).p == 1
    sure = sum(1 << int(segment) for segment in np.flatnonzero(certain))
    # Whatever the policy, the first slot has every pattern, and lone links get every age.
    unsure, lone = int(sum(~certain)), int(sum(~certain[::2]))
    budget.expect(max(2**unsure, (chain.cutoff or 0) ** lone))

    slots, decisions = KeyNumbering(), KeyNumbering()
    slots.number(np.zeros(1, np.int64))
    if chain.cutoff and chain.n > 2 and not (sure or chain.discard):
        slots.number(_lone_links(chain))  # else the search would take a round for each age
    generate, act, lead = [], [], []
    expanded = 0
    while expanded < slots.count:
        batch = slots.keys[expanded : expanded + max(_BATCH >> max(chain.n - 10, 0), 1)]
        expanded, asked = expanded + len(batch), decisions.count
        start, keys, free = generation(chain, batch, sure)
        budget.spend(len(keys))
        generate.append(
            Rows(start, decisions.number(keys), generation_probabilities(chain, start, free))
        )
        for low, high in spans(decisions.count - asked, _batch_size(chain, agent)):
            keys = decisions.keys[asked + low : asked + high]
            choices = _choices(chain, agent, keys, budget)
            after = outcomes(chain, keys[choices.owners()], choices.to)
            budget.spend(len(after.to))
            act.append(choices)
            lead.append(after._replace(to=slots.number(after.to)))
            progress.update("Following the policy", (asked + high) / budget.states)
    reached = _assembled(
        chain, slots.keys, decisions.keys, _stacked(generate), _stacked(act), _stacked(lead)
    )
    if not agent.trusted:
        _check_repeatable(chain, agent, reached)
    return reached


def _lone_links(chain: Chain) -> np.ndarray:
    """The slot states with one short link. No policy can swap there, so every policy gets there."""
    width, ages = field_width(chain), np.arange(chain.cutoff or 0)
    return np.concatenate(
        [link_key(k, k + 1, 0, width) + (ages << (k * width + 1)) for k in range(chain.n - 1)]
    )


def _batch_size(chain: Chain, agent: Agent) -> int:
    return max(min(_BATCH, 2**22 >> flag_count(chain)), 1) if agent.joint else _BATCH


def _stacked(parts: list[Rows]) -> Rows:
    start = starts_of(np.concatenate([np.diff(part.start) for part in parts]))
    to, probability = zip(*(part[1:] for part in parts), strict=True)
    return Rows(start, np.concatenate(to), np.concatenate(probability))


def _assembled(
    chain: Chain, slots: np.ndarray, decisions: np.ndarray, generate: Rows, act: Rows, lead: Rows
) -> Reached:
    order = sweep_order(chain, slots)
    places = np.append(np.argsort(order), np.arange(-delivery_ages(chain), 0)).astype(np.int32)
    generate = chained(
        Rows(np.arange(len(order) + 1), order.astype(np.int32), np.ones(len(order))), generate
    )
    bits, act = act.to, act._replace(to=np.arange(len(act.to), dtype=np.int32))
    finish = chained(act, lead._replace(to=places[lead.to]))
    entries = np.diff(finish.start)[generate.to].sum()
    memory.require(chain, 40 * entries, "the transitions of this policy")
    return Reached(decisions, bits, generate, act, chained(generate, finish))


def _choices(chain: Chain, agent: Agent, keys: np.ndarray, budget: _Budget | None = None) -> Rows:
    """For each decision state, the actions that the agent may take, less their idle bits."""
    states = states_of_keys(chain, keys)
    effective = actions.effective_flags(chain, states)
    open_ = np.flatnonzero(effective.any(axis=1))  # elsewhere there is nothing to ask
    answers = agent.ask(states[open_]) if len(open_) else effective[open_]
    if agent.joint and len(open_):
        size = answers.shape[1]
        same = np.arange(size) & actions.bits_of_flags(effective[open_])[:, None]
        merged = np.bincount(
            (open_[:, None] * size + same).ravel(), answers.ravel(), len(keys) * size
        )
        merged = merged.reshape(len(keys), size)
        merged[~effective.any(axis=1), 0] = 1
        owners, bits = np.nonzero(merged)
        return Rows(starts_of(np.bincount(owners)), bits, merged[owners, bits])
    probabilities = np.zeros(effective.shape)
    probabilities[open_] = answers * effective[open_]
    counts = 1 << np.count_nonzero((probabilities > 0) & (probabilities < 1), axis=1)
    if budget:
        budget.spend(int(counts.sum()) - len(counts))
    start = starts_of(counts)
    choices = Rows(start, np.empty(start[-1], np.int64), np.empty(start[-1]))
    _list_subsets(probabilities, *choices)
    return choices


@kernel
def _list_subsets(
    probabilities: np.ndarray, start: np.ndarray, bits: np.ndarray, out: np.ndarray
) -> None:
    """From a probability for each flag to a probability for each action."""
    for i in range(len(probabilities)):
        at, count = start[i], 1
        bits[at], out[at] = 0, 1.0
        for flag in range(probabilities.shape[1]):
            probability = probabilities[i, flag]
            if probability > 0:
                shift = count if probability < 1 else 0
                for j in range(at, at + count):
                    bits[j + shift] = bits[j] | (1 << flag)
                if shift:
                    count = split(out[at:], count, 1 - probability, probability)


def _check_repeatable(chain: Chain, agent: Agent, reached: Reached) -> None:
    """Ask again about every state, in another order, and many times if there are few."""
    count = len(reached.decisions)
    again = np.random.default_rng(0).permutation(max(count, _LEAST_REPEATS)) % count
    first = _flag_probabilities(chain, reached.act._replace(to=reached.bits))
    for low, high in spans(len(again), _batch_size(chain, agent)):
        part = again[low:high]
        second = _flag_probabilities(chain, _choices(chain, agent, reached.decisions[part]))
        differs = (abs(first[part] - second) > 1e-3).any(axis=1)
        if differs.any() and abs(first[part] - second).max() < 0.03:
            # Rounding varies by batch, and is coarse in 16 bits. Randomness varies by call.
            third = _flag_probabilities(chain, _choices(chain, agent, reached.decisions[part]))
            differs &= (second != third).any(axis=1)
        if differs.any():
            state = states_of_keys(chain, reached.decisions[part[differs][:1]])[0]
            raise ValueError(
                f"policy answered the links {links_of(state)} in two ways, so it cannot be "
                "scored exactly. Give its probabilities with policies.stochastic, pass "
                "deterministic=True to model.predict, or use exact.estimate_gap."
            )


def _flag_probabilities(chain: Chain, choices: Rows) -> np.ndarray:
    probabilities = np.empty((len(choices.start) - 1, flag_count(chain)), np.float32)
    for flag in range(flag_count(chain)):
        probabilities[:, flag] = choices.sums((choices.to >> flag) & 1)
    return probabilities
