"""`tabular`: the environment as a transition matrix and a table of rewards."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from repeater_gym.chain import Chain, checked_chain, flag_count
from repeater_gym.env import Setup
from repeater_gym.exact import memory
from repeater_gym.exact.building.states import size_of
from repeater_gym.exact.building.transitions import Rows, reward_by_age
from repeater_gym.exact.ground_truth.states import StateRows, StateSpace
from repeater_gym.exact.matrices import matrix_of
from repeater_gym.support.errors import TooLargeError
from repeater_gym.support.progress import Progress

_BYTES_A_STATE = 100  # to list them
_BYTES_A_ROW = 2 * (8 + 4)  # each part is held twice, when the pieces are joined
_BYTES_AN_ENTRY = 2 * (8 + 4)
_SAMPLED_ROWS = 2**16


@dataclass(frozen=True, eq=False)
class TabularMDP(StateRows):
    """What `tabular` returns, for S states and A Discrete actions.

    It also has `chain`, `continuing`, `observation`, `observations` and `index(obs)`.

    Attributes:
        start: The probability of each state after `reset()`.
        transitions: A `csr_array` of shape (S · A, S). Row s · A + a has the probabilities of the
            next state. In the episodic task it falls short of 1 by that of terminating.
        rewards: The mean reward of each state and action, of shape (S, A).
    """

    start: np.ndarray = field(repr=False)
    transitions: Any
    rewards: np.ndarray = field(repr=False)


def tabular(
    chain: Chain,
    continuing: bool | None = None,
    *,
    observation: str = "qubits",
    progress: bool | None = None,
) -> TabularMDP:
    """The environment's exact dynamics, with a row for each state and Discrete action.

    Args:
        chain: The chain.
        continuing: As for the environment: by default, only for secret key.
        observation: The kind of `observations`, as for the environment.
        progress: Whether long work shows a bar on stderr. By default, on a terminal.

    Raises:
        TooLargeError: The table cannot fit in memory. This is known before it is built.
    """
    from scipy.sparse import vstack

    _require_fit(checked_chain(chain), size_of(chain).decision_states)
    setup, space = (
        Setup(chain, continuing=continuing, observation=observation),
        StateSpace.of(chain),
    )
    count, by_age = len(space.decisions), np.append(0, reward_by_age(chain))
    _require_fit(chain, count, _entries_a_row(space))
    generation = matrix_of(space.generate, count)
    matrices, rewards, done = [], [], 0
    with Progress(progress) as bar:
        for rows, row in space.every_action(space.decisions):
            goes_on = rows.probability * ((rows.to >= 0) | setup.continuing)
            reward = rows.sums(by_age[(-rows.to).clip(0)])
            rewards.append(reward[row] if setup.continuing else np.full(row.shape, -1.0))
            to_slots = matrix_of(Rows(rows.start, rows.to.clip(0), goes_on), space.slot_count)
            matrices.append((to_slots @ generation).sorted_indices()[row.ravel()])
            bar.update("Listing the transitions", (done := done + len(row)) / count)
    return TabularMDP(
        chain, setup.continuing, setup.observation, space.decisions,
        generation[[0]].toarray()[0], vstack(matrices, format="csr"), np.concatenate(rewards),
    )  # fmt: skip


def _entries_a_row(space: StateSpace) -> float:
    """About the mean number of next states, from a sample of the states."""
    count = max(_SAMPLED_ROWS >> flag_count(space.chain), 16)
    keys = np.random.default_rng(0).choice(space.decisions, min(count, len(space.decisions)))
    generated = np.diff(space.generate.start)
    means = [
        (np.add.reduceat(generated[rows.to.clip(0)], rows.start[:-1])[row].mean(axis=1))
        for rows, row in space.every_action(keys)
    ]
    return float(np.concatenate(means).mean())


def _require_fit(chain: Chain, states: float, entries_a_row: float | None = None) -> None:
    """With no `entries_a_row`, go by the least that a row can have."""
    actions = 2 ** flag_count(chain)
    a_row = _BYTES_A_ROW + _BYTES_AN_ENTRY * (entries_a_row or 1)
    if not memory.fits(needed := states * (_BYTES_A_STATE + actions * a_row)):
        raise TooLargeError(
            f"The table for n={chain.n} and cutoff={chain.cutoff} is too large: its "
            f"{states:{',.0f' if states < 1e12 else '.2g'}} states × {actions:,} actions would "
            f"take {'about' if entries_a_row else 'over'} {memory.gib(needed)}, and "
            f"{memory.gib(memory.available())} is free. Give a smaller n or cutoff, or use "
            "exact.values, which forms no table of transitions."
        )
