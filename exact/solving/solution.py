"""A solved chain: its optimal policy, and the true value of every action."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from repeater_gym.agents.callables import StatePolicy
from repeater_gym.chain import Chain, delivery_reward, flag_count
from repeater_gym.exact.building.transitions import DELIVERED, outcomes
from repeater_gym.exact.solving import storage
from repeater_gym.exact.solving.gain import rate_of
from repeater_gym.exact.solving.lookup import action_table, looked_up, table_policy
from repeater_gym.exact.solving.policy_text import policy_columns
from repeater_gym.slot import actions, observations
from repeater_gym.slot.keys import (
    MISSING,
    field_width,
    index_table,
    mirrored_keys,
    pack,
    states_of_keys,
)
from repeater_gym.slot.links import links_of
from repeater_gym.support import files
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import spans


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """What `solve` and `load` return.

    Attributes:
        chain: The chain that was solved.
        method: "value" or "policy".
        delivery_time: The mean delivery time of `policy`, in slots. With no objective, that is
            the least there is.
        error_bound: A proven bound on its absolute error. `policy`'s own time lies within it too.
    """

    chain: Chain
    method: str
    delivery_time: float
    error_bound: float
    _bunched: bool
    _slots: np.ndarray
    _values: np.ndarray  # the bias h(s), which for time is 1 − T(s)/T
    _decisions: np.ndarray
    _actions: np.ndarray
    _key_rate: tuple[float, float] | None = None  # and its bound
    assumptions: ClassVar[tuple[str, ...]] = ()

    @property
    def rate(self) -> float:
        """The optimal gain: secret bits per slot, or with no objective, deliveries per slot."""
        return (self._key_rate or rate_of(self.delivery_time, self.error_bound))[0]

    @property
    def rate_bound(self) -> float:
        """A proven bound on the error of `rate`. `policy`'s own rate lies within it too."""
        return (self._key_rate or rate_of(self.delivery_time, self.error_bound))[1]

    @cached_property
    def policy(self) -> StatePolicy:
        """`policy(obs)` is an optimal action. `policy(obs, "multibinary")` gives it as flags."""
        return table_policy(self.chain, self._action_table)

    def action_times(self, obs: Any) -> np.ndarray:
        """By Discrete action, the expected slots to delivery, this one included.

        The action is followed by optimal ones. A batch of observations gives a row for each.
        """
        if self.chain.objective:
            raise ValueError(
                "This solution is for secret key, so its values are not times. Use action_losses."
            )
        return self._slots_left(self._action_values(obs))

    def action_losses(self, obs: Any) -> np.ndarray:
        """By Discrete action, its regret: the slots that it loses against the best one.

        For secret key, those are the slots in which the optimum would earn what the action costs.
        """
        values = self._action_values(obs)
        return (values.max(axis=-1, keepdims=True) - values) / self.rate

    def save(self, path: files.PathLike) -> None:
        """Write an `.npz` file that `exact.load` opens. It holds no pickle."""
        storage.write(path, stored_fields(self))

    def to_csv(self, path: files.PathLike) -> None:
        """Write the policy for people: each state's links, its swaps, and the slots to wait.

        A solution for secret key has no such slots.
        """
        header = ["links", "swap", *["drop"] * self.chain.discard]
        with Progress() as bar:
            timed = ["slots_to_delivery"] * (not self.chain.objective)
            files.write_csv(path, header + timed, self._csv_rows(bar))

    def __repr__(self) -> str:
        names = ["chain", "method", "delivery_time", "error_bound"]
        names += ["rate", "rate_bound"] * bool(self.chain.objective)
        fields = ", ".join(f"{name}={getattr(self, name)!r}" for name in names)
        return f"{type(self).__name__}({fields})"

    def _csv_rows(self, bar: Progress) -> Iterator[tuple[str, ...]]:
        keys, bits = self._every_decision()
        order = np.lexsort((keys, np.bitwise_count(keys & _link_ends(self.chain))))
        for low, high in spans(len(keys), 2**14):
            part = order[low:high]
            columns = policy_columns(self.chain, states_of_keys(self.chain, keys[part]), bits[part])
            if not self.chain.objective:
                times = self._slots_left(self._mean_values(keys[part], bits[part]))
                columns.append([f"{time:.9g}" for time in times.tolist()])
            yield from zip(*columns, strict=True)
            bar.update("Writing the policy", high / len(keys))

    def _action_values(self, obs: Any) -> np.ndarray:
        actions.space(self.chain, "discrete")  # refuses too many actions, before they are listed
        every = np.arange(actions.mask_size(self.chain, "discrete"))
        rows = []
        for state in observations.states_seen(self.chain, obs):
            effective = every & actions.effective_bits(state, flag_count(self.chain))
            bits, back = np.unique(effective, return_inverse=True)
            keys = np.full(len(bits), pack(state, field_width(self.chain)))
            rows.append(self._mean_values(keys, bits)[back])
        return np.array(rows) if np.ndim(obs) == 2 else rows[0]

    def _best_actions(self, decisions: np.ndarray) -> np.ndarray:
        return looked_up(self._action_table, decisions)

    def _every_decision(self) -> tuple[np.ndarray, np.ndarray]:
        """Every decision state's key and action, the mirror images included."""
        used = self._action_table[self._action_table[:, 0] != MISSING]
        return used[:, 0].copy(), used[:, 1].copy()

    def _slots_left(self, values: np.ndarray) -> np.ndarray:
        return 1 + (1 - values) * self.delivery_time

    def _mean_values(self, decisions: np.ndarray, bits: np.ndarray) -> np.ndarray:
        """The Q-values: the expectation of the bias after each decision state and action."""
        rows = outcomes(self.chain, decisions, bits)
        slots = looked_up(self._slot_table, rows.to)
        if len(unknown := np.flatnonzero((slots == MISSING) & (rows.to >= 0))):
            state = states_of_keys(self.chain, decisions[rows.owners()[unknown[:1]]])[0]
            raise ValueError(
                f"The solution has no values for the links {links_of(state)}, which an empty "
                "chain never reaches. A link beneath another must be made after it."
            )
        values = self._values[slots]
        values[rows.to < 0] = delivery_reward(self.chain, DELIVERED - rows.to[rows.to < 0])
        return rows.sums(values)

    @cached_property
    def _slot_table(self) -> np.ndarray:
        mirrors = mirrored_keys(self.chain, self._slots) if self._bunched else None
        return index_table(self._slots, mirrors)

    @cached_property
    def _action_table(self) -> np.ndarray:
        return action_table(self.chain, self._bunched, self._decisions, self._actions)


_FIELDS = [one.name for one in dataclasses.fields(Solution)]


def stored_fields(solution: Solution) -> dict[str, Any]:
    return {name.lstrip("_"): getattr(solution, name) for name in _FIELDS}


def solution_in(stored: storage.Stored) -> Solution:
    fields = storage.solution_fields(stored)
    return Solution(*(fields[name.lstrip("_")] for name in _FIELDS))


def _link_ends(chain: Chain) -> int:
    """The bits of a key of which one is set for each link."""
    return sum(1 << (segment * field_width(chain)) for segment in range(chain.n - 1))
