"""Every decision state, as a row with its observation, and where each of its actions leads."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from repeater_gym.chain import Chain, flag_count
from repeater_gym.exact import memory
from repeater_gym.exact.building.states import listed_states
from repeater_gym.exact.building.transitions import Rows, generation_probabilities, outcomes
from repeater_gym.exact.solving.lookup import keys_of_states, looked_up
from repeater_gym.slot import actions, observations
from repeater_gym.slot.dynamics import RIGHT
from repeater_gym.slot.keys import MISSING, index_table, states_of_keys
from repeater_gym.slot.links import links_of
from repeater_gym.support.threads import spans

_PAIRS_A_PIECE = 2**17


@dataclass(frozen=True, eq=False)
class StateRows:
    """A row for each state that the environment can show before a choice.

    Attributes:
        chain: The chain.
        continuing: Whether this is for the continuing task, or the episodic one.
        observation: The kind of `observations`.
    """

    chain: Chain
    continuing: bool
    observation: str
    _keys: np.ndarray = field(repr=False)

    @cached_property
    def observations(self) -> np.ndarray:
        """What the environment shows in each state: float32, of shape (S, d)."""
        shape = len(self._keys), observations.size(self.chain.n, self.observation)
        what = f"its {shape[0]:,} observations"
        memory.require(self.chain, 4 * shape[0] * shape[1], what)
        seen = np.empty(shape, np.float32)
        for low, high in spans(len(seen), 2**14):
            states = states_of_keys(self.chain, self._keys[low:high])
            seen[low:high] = observations.observe(self.chain, states, self.observation)
        return seen

    def index(self, obs: Any) -> Any:
        """The row of an observation of either kind, or of each in a batch of any shape."""
        seen = np.asarray(obs)
        batch = seen.reshape(-1, seen.shape[-1]) if seen.ndim > 2 else seen
        states = observations.states_seen(self.chain, batch)
        rows = looked_up(self._table, keys_of_states(self.chain, states))
        if len(unknown := states[rows == MISSING]):
            why = "an empty chain never reaches. Give an observation that follows from reset()"
            if unknown[0, 0, RIGHT] == self.chain.n - 1:
                why = "end an episode, and so have no row. Leave out the steps that terminate"
            raise ValueError(f"obs shows the links {links_of(unknown[0])}, which {why}.")
        return rows.reshape(seen.shape[:-1]) if seen.ndim > 1 else int(rows[0])

    @cached_property
    def _table(self) -> np.ndarray:
        return index_table(self._keys)


@dataclass(frozen=True, eq=False)
class StateSpace:
    """All the states of a chain, with mirror images apart.

    Attributes:
        decisions: The keys of the decision states.
        generate: The transitions from slot states to decision states.
    """

    chain: Chain
    decisions: np.ndarray
    generate: Rows
    _slot_table: np.ndarray

    @classmethod
    def of(cls, chain: Chain) -> "StateSpace":
        (_, free, start, decided, decisions), table = listed_states(chain, bunched=False)
        generate = Rows(start, decided, generation_probabilities(chain, start, free))
        if not (possible := generate.probability > 0).all():  # a segment with p = 1 never fails
            start = np.append(0, possible.cumsum())[start]
            generate = Rows(start, decided[possible], generate.probability[possible])
        return cls(chain, decisions, generate, table)

    @property
    def slot_count(self) -> int:
        return len(self.generate.start) - 1

    def numbered(self, rows: Rows) -> Rows:
        """Rows that lead to slot states' keys, as rows that lead to their indices."""
        found = looked_up(self._slot_table, rows.to.clip(0)) >> 1
        return rows._replace(to=np.where(rows.to < 0, rows.to, found).astype(np.int32))

    def every_action(self, keys: np.ndarray) -> Iterator[tuple[Rows, np.ndarray]]:
        """In pieces, the outcomes of the distinct actions, and the row for each state and action.

        An action that names an idle node has the row of the action without it.
        """
        every = np.arange(2 ** flag_count(self.chain))
        for low, high in spans(len(keys), max(_PAIRS_A_PIECE // len(every), 1)):
            states = states_of_keys(self.chain, keys[low:high])
            masks = actions.bits_of_flags(actions.effective_flags(self.chain, states))
            distinct = (same := every & masks[:, None]) == every
            owners, bits = np.nonzero(distinct)
            row = np.take_along_axis(distinct.cumsum().reshape(same.shape) - 1, same, axis=1)
            yield self.numbered(outcomes(self.chain, keys[low + owners], bits)), row
