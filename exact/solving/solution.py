"""A solved chain: its optimal policy, and the true value of every action."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from repeater_gym.agents import compiled
from repeater_gym.agents.agent import Agent
from repeater_gym.agents.callables import StatePolicy
from repeater_gym.chain import Chain, flag_count
from repeater_gym.exact.building.transitions import DELIVERED, outcomes
from repeater_gym.exact.solving import storage
from repeater_gym.slot import actions, observations
from repeater_gym.slot.dynamics import COLUMNS, RIGHT
from repeater_gym.slot.keys import (
    MISSING,
    empty_table,
    field_width,
    index_table,
    insert_all,
    look_up,
    mirrored_keys,
    pack,
    states_of_keys,
    unpack,
)
from repeater_gym.slot.links import links_of, links_text
from repeater_gym.support import files
from repeater_gym.support.jit import kernel
from repeater_gym.support.threads import spans


@dataclass(frozen=True, eq=False)
class Solution:
    """What `solve` and `load` return.

    Attributes:
        chain: The chain that was solved.
        method: "value" or "policy".
        delivery_time: The least expected delivery time, in slots.
        error_bound: A proven bound on its absolute error. `policy`'s own time lies within it too.
    """

    chain: Chain
    method: str
    delivery_time: float
    error_bound: float
    _bunched: bool = field(repr=False)
    _slots: np.ndarray = field(repr=False)
    _values: np.ndarray = field(repr=False)  # h(s) = 1 − T(s)/T
    _decisions: np.ndarray = field(repr=False)
    _actions: np.ndarray = field(repr=False)

    @cached_property
    def policy(self) -> StatePolicy:
        """`policy(obs)` is an optimal action. `policy(obs, "multibinary")` gives it as flags."""
        table = self._action_table
        ask = compiled.CompiledRule(self.chain, compiled.TABLE, table)
        return StatePolicy(self.chain, Agent(ask, compiled=(compiled.TABLE, table)))

    def action_times(self, obs: Any) -> np.ndarray:
        """By Discrete action, the expected slots to delivery, this one included.

        The action is followed by optimal ones. A batch of observations gives a row for each.
        """
        actions.space(self.chain, "discrete")  # refuses too many actions, before they are listed
        every = np.arange(actions.mask_size(self.chain, "discrete"))
        rows = []
        for state in observations.states_seen(self.chain, obs):
            effective = every & actions.effective_bits(state, flag_count(self.chain))
            bits, back = np.unique(effective, return_inverse=True)
            keys = np.full(len(bits), pack(state, field_width(self.chain)))
            rows.append(self._slots_left(keys, bits)[back])
        return np.array(rows) if np.ndim(obs) == 2 else rows[0]

    def save(self, path: files.PathLike) -> None:
        """Write an `.npz` file that `exact.load` opens. It holds no pickle."""
        storage.write(
            path, {name.lstrip("_"): getattr(self, name) for name in self.__dataclass_fields__}
        )

    def to_csv(self, path: files.PathLike) -> None:
        """Write the policy for people: each state's links, its swaps, and the slots to wait."""
        header = ["links", "swap", *["drop"] * self.chain.discard, "slots_to_delivery"]
        files.write_csv(path, header, self._csv_rows())

    def _csv_rows(self) -> Iterator[list[str]]:
        keys, bits = self._every_decision()
        order = np.lexsort((keys, np.bitwise_count(keys & _link_ends(self.chain))))
        for low, high in spans(len(keys), 2**14):
            part = order[low:high]
            times = self._slots_left(keys[part], bits[part])
            states = states_of_keys(self.chain, keys[part])
            for state, action, time in zip(states, bits[part].tolist(), times, strict=True):
                links = links_of(state)
                swaps, drops = actions.described(self.chain, links, action)
                chosen = [" ".join(map(str, swaps)), *[links_text(drops)] * self.chain.discard]
                yield [links_text(links), *chosen, f"{time:.9g}"]

    def _every_decision(self) -> tuple[np.ndarray, np.ndarray]:
        """Every decision state's key and action, the mirror images included."""
        used = self._action_table[self._action_table[:, 0] != MISSING]
        return used[:, 0].copy(), used[:, 1].copy()

    def _slots_left(self, decisions: np.ndarray, bits: np.ndarray) -> np.ndarray:
        return 1 + (1 - self._mean_values(decisions, bits)) * self.delivery_time

    def _mean_values(self, decisions: np.ndarray, bits: np.ndarray) -> np.ndarray:
        """The mean of h after each decision state and action."""
        rows = outcomes(self.chain, decisions, bits)
        slots = looked_up(self._slot_table, rows.to)
        if len(unknown := np.flatnonzero((slots == MISSING) & (rows.to != DELIVERED))):
            state = states_of_keys(self.chain, decisions[rows.owners()[unknown[:1]]])[0]
            raise ValueError(
                f"The solution has no values for the links {links_of(state)}, which an empty "
                "chain never reaches. A link beneath another must be younger than it."
            )
        return rows.sums(np.where(rows.to == DELIVERED, 1, self._values[slots]))

    @cached_property
    def _slot_table(self) -> np.ndarray:
        mirrors = mirrored_keys(self.chain, self._slots) if self._bunched else None
        return index_table(self._slots, mirrors)

    @cached_property
    def _action_table(self) -> np.ndarray:
        table = empty_table(len(self._decisions) * (1 + self._bunched))
        bits = self._actions.astype(np.int64)
        if self._bunched:
            state = np.empty((self.chain.n, COLUMNS), np.int64)
            mirrored = np.empty_like(bits)
            _mirror_actions(self._decisions, bits, field_width(self.chain), state, mirrored)
            insert_all(table, mirrored_keys(self.chain, self._decisions), mirrored)
        insert_all(table, self._decisions, bits)
        return table


def load(path: files.PathLike) -> Solution:
    """Open a file that `Solution.save` wrote, in any release so far. It runs no code."""
    stored = storage.read(path)
    return Solution(*(stored[name.lstrip("_")] for name in Solution.__dataclass_fields__))


def _link_ends(chain: Chain) -> int:
    """The bits of a key of which one is set for each link."""
    return sum(1 << (segment * field_width(chain)) for segment in range(chain.n - 1))


@kernel
def _mirror_actions(
    keys: np.ndarray, bits: np.ndarray, width: int, state: np.ndarray, out: np.ndarray
) -> None:
    last, repeaters = len(state) - 1, len(state) - 2
    for i in range(len(keys)):
        out[i] = 0
        for flag in range(repeaters):
            out[i] |= ((bits[i] >> flag) & 1) << (repeaters - 1 - flag)
        if bits[i] >> repeaters:
            unpack(keys[i], width, state)
            for left in range(last):
                if (bits[i] >> (repeaters + left)) & 1:
                    out[i] |= 1 << (repeaters + last - state[left, RIGHT])


@kernel
def _look_up_all(table: np.ndarray, keys: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(keys)):
        out[i] = look_up(table, keys[i])


def looked_up(table: np.ndarray, keys: np.ndarray) -> np.ndarray:
    out = np.empty_like(keys)
    _look_up_all(table, keys, out)
    return out
