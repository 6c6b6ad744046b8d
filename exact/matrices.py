"""The MDP as SciPy sparse matrices, for users' own solvers."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from repeater_gym.chain import Chain, checked_chain, is_symmetric
from repeater_gym.exact import memory
from repeater_gym.exact.building.states import size_of
from repeater_gym.exact.building.structure import runs_at, structure_of, words_for
from repeater_gym.exact.building.transitions import DELIVERED, generation_chances, starts_of
from repeater_gym.exact.solving import bellman
from repeater_gym.slot.dynamics import parameters_of
from repeater_gym.slot.keys import states_of_keys
from repeater_gym.slot.links import Links, links_of
from repeater_gym.support import checks
from repeater_gym.support.jit import kernel
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import core_count, spans


@dataclass(frozen=True, eq=False)
class MDP:
    """A slot in two halves. A *choice* is a decision state with one of its distinct actions.

    With T the slots to delivery from each slot state, the Bellman equation is
    `T = 1 + generation @ np.minimum.reduceat(outcomes @ T, first_choice[:-1])`.

    Attributes:
        chain: The chain.
        generation: A `csr_array` of chances, from slot states to decision states.
        outcomes: One from choices to slot states. A row falls short of 1 by `delivery`.
        delivery: For each choice, the chance that it delivers.
        actions: For each choice, its Discrete action.
        first_choice: Decision state d has the choices from `first_choice[d]` to the next.
    """

    chain: Chain
    generation: Any
    outcomes: Any
    delivery: np.ndarray = field(repr=False)
    actions: np.ndarray = field(repr=False)
    first_choice: np.ndarray = field(repr=False)
    _slots: np.ndarray = field(repr=False)
    _decisions: np.ndarray = field(repr=False)

    @cached_property
    def slot_states(self) -> list[Links]:
        """The links of each slot state. The first is the empty chain."""
        return self._listed(self._slots)

    @cached_property
    def decision_states(self) -> list[Links]:
        """The links of each decision state."""
        return self._listed(self._decisions)

    def _listed(self, keys: np.ndarray) -> list[Links]:
        memory.require(self.chain, 60 * self.chain.n * len(keys), "the list of its states")
        parts = (
            states_of_keys(self.chain, keys[low:high]) for low, high in spans(len(keys), 2**14)
        )
        return [links_of(state) for part in parts for state in part]


@kernel
def _mark_actions(moves: np.ndarray, begins: np.ndarray) -> None:
    at = 0
    while at < len(moves):
        begins[at] = True
        at += words_for(runs_at(moves, at))


def mdp(chain: Chain, *, bunched: bool = False) -> MDP:
    """The chain's whole MDP. With `bunched`, a state stands for its mirror image too."""
    from scipy.sparse import csr_array

    if checks.switch("bunched", bunched) and not is_symmetric(checked_chain(chain)):
        raise ValueError(f"bunched is True, but the chain is not its own mirror image: {chain}.")
    memory.require(
        chain, 70 * size_of(checked_chain(chain)).outcomes / (1 + bunched), "its matrices"
    )
    with Progress() as bar:
        built = structure_of(chain, bunched, core_count(), bar)
    begins = np.zeros(len(built.moves), bool)
    _mark_actions(built.moves, begins)
    places = np.flatnonzero(begins)
    choices = np.arange(len(places), dtype=np.int32)
    counts, actions = np.empty(len(places), np.int64), np.empty(len(places), np.int32)
    bellman.count_outcomes(np.arange(len(places) + 1), choices, built.moves, places, counts)
    bellman.read_actions(built.moves, places, actions)
    start = starts_of(counts)
    to, chance = np.empty(start[-1], np.int32), np.empty(start[-1])
    odds = bellman.run_odds(parameters_of(chain).p_s)
    bellman.follow(choices, np.ones(len(places)), built.moves, places, odds, to, chance)
    delivery = np.add.reduceat(chance * (to == DELIVERED), start[:-1])

    def matrix(chance: np.ndarray, to: np.ndarray, start: np.ndarray, columns: int) -> Any:
        result = csr_array((chance, to, start), shape=(len(start) - 1, columns), copy=True)
        result.sum_duplicates()
        result.eliminate_zeros()
        return result

    generated = generation_chances(chain, built.start, built.free)
    return MDP(
        chain,
        matrix(generated, built.decided, built.start, len(built.decisions)),
        matrix(chance * (to != DELIVERED), to.clip(0), start, len(built.slots)),
        delivery,
        actions,
        np.searchsorted(places, built.first),
        built.slots,
        built.decisions,
    )
