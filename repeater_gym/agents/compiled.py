"""The policies that run inside kernels: the five named ones, and a solution's table."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from repeater_gym.agents.agent import Agent
from repeater_gym.chain import Chain, flag_count
from repeater_gym.slot.actions import write_flags
from repeater_gym.slot.dynamics import LEFT, RIGHT, is_ready, starts_link
from repeater_gym.slot.keys import MISSING, field_width, look_up, pack
from repeater_gym.slot.links import links_of
from repeater_gym.slot.streams import toss
from repeater_gym.support import checks
from repeater_gym.support.jit import kernel

NAMES = ("swap-asap", "nested", "doubling", "wait-for-all", "random")
SWAP_ASAP, NESTED, DOUBLING, WAIT_FOR_ALL, RANDOM, TABLE = range(6)
NO_TABLE = np.full((1, 2), MISSING, np.int64)


class Compiled(NamedTuple):
    """A named policy's number or, with `TABLE`, actions by keys whose fields are `width` wide."""

    rule: int
    table: np.ndarray
    width: int


@kernel
def _is_full(state: np.ndarray) -> bool:
    """Whether every segment holds a link of its own, so that every repeater is ready."""
    full = True
    for left in range(len(state) - 1):
        full &= starts_link(state, left)
    return full


@kernel
def _holds_its_halves(state: np.ndarray, node: int) -> bool:
    left, right = 0, len(state) - 1
    while (left + right) // 2 != node:
        middle = (left + right) // 2
        left, right = (left, middle) if node < middle else (middle, right)
    return state[node, LEFT] == left and state[node, RIGHT] == right


@kernel
def choose(policy: Compiled, state: np.ndarray, rng: np.ndarray, flags: np.ndarray) -> bool:
    """Write the policy's action into `flags`. False if its table does not hold this state."""
    rule = policy.rule
    if rule == TABLE:
        bits = look_up(policy.table, pack(state, policy.width))
        write_flags(bits, flags)
        return bits != MISSING
    full = (rule == NESTED or rule == WAIT_FOR_ALL) and _is_full(state)  # noqa: SIM109
    for node in range(1, len(state) - 1):
        swaps = is_ready(state, node)
        if rule == NESTED:
            swaps &= (not full) | (node % 2 == 1)
        elif rule == DOUBLING:
            swaps = swaps and _holds_its_halves(state, node)
        elif rule == WAIT_FOR_ALL:
            swaps = full
        elif rule == RANDOM:
            rng[0], heads = toss(rng[0], 0.5)
            swaps &= heads
        flags[node - 1] = swaps
    return True


@kernel
def choose_all(policy: Compiled, states: np.ndarray, rng: np.ndarray, flags: np.ndarray) -> int:
    """`choose` for each state. Returns the first one that the table lacks, or `MISSING`."""
    for i in range(len(states)):
        if not choose(policy, states[i], rng, flags[i]):
            return i
    return MISSING


@dataclass(frozen=True, eq=False)
class CompiledRule:
    """Asks one of the kernels' own rules about a batch of states."""

    chain: Chain
    rule: int
    table: np.ndarray = field(default_factory=lambda: NO_TABLE)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        flags = np.zeros((len(states), flag_count(self.chain)), np.int8)
        rule = SWAP_ASAP if self.rule == RANDOM else self.rule
        unused_rng = np.zeros(1, np.uint64)
        policy = Compiled(rule, self.table, field_width(self.chain))
        if (row := choose_all(policy, states, unused_rng, flags)) != MISSING:
            raise ValueError(
                f"The solution has no action for the links {links_of(states[row])}, which an "
                "empty chain never reaches. `action_times` also covers some such states."
            )
        return flags * 0.5 if self.rule == RANDOM else flags


def named_agent(chain: Chain, name: str) -> Agent:
    rule = NAMES.index(checks.one_of("policy", name, NAMES))
    return Agent(CompiledRule(chain, rule), compiled=(rule, NO_TABLE))
