"""The peer: the Storm model checker, given the MDP as its users would write it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import stormpy
from scipy import sparse
from stormpy import datastructures, environments, models

from repeater_gym import Chain, exact


def model_of(chain: Chain, bunched: bool) -> Any:
    """Slot states, which cost 1 and have one choice; then decision states; then the delivery."""
    mdp = exact.mdp(chain, bunched=bunched)
    slots, decisions = mdp.generation.shape
    done = slots + decisions
    blocks = [
        [None, mdp.generation, None],
        [mdp.outcomes, None, sparse.csr_array(mdp.delivery[:, None])],
        [None, None, sparse.csr_array([[1.0]])],
    ]
    rows = sparse.block_array(blocks, format="csr").tocoo()
    builder = datastructures.SparseMatrixBuilder[float](
        force_dimensions=False, has_custom_row_grouping=True
    )
    groups = [*range(slots), *(slots + mdp.first_choice).tolist()]
    builder.add_next_values(rows.row.tolist(), rows.col.tolist(), rows.data.tolist(), groups)
    labels = models.StateLabeling(done + 1)
    for name, state in (("init", 0), ("delivered", done)):
        labels.add_label(name)
        labels.add_label_to_state(name, state)
    cost = models.SparseRewardModel[float](
        optional_state_reward_vector=(np.arange(done + 1) < slots).astype(float).tolist()
    )
    parts = models.SparseModelComponents[float](builder.build(), labels, {"slots": cost})
    return models.SparseMdp[float](parts)


def solver(model: Any, sound: bool, expected: float) -> Callable[[], None]:
    """Policy iteration, or optimistic value iteration, at Storm's default precision of 1e-6."""
    question = stormpy.parse_property('Rmin=? [F "delivered"]')
    environment = stormpy.Environment()
    methods = environments.MinMaxMethod
    environment.solver().force_soundness = sound
    environment.solver().min_max().method = (
        methods.OPTIMISTIC_VALUE_ITERATION if sound else methods.POLICY_ITERATION
    )

    def solve() -> None:
        answer = stormpy.model_checking(
            model, question, only_initial_states=True, environment=environment
        ).get_value(0)
        if not math.isclose(answer, expected, rel_tol=1e-5):
            raise SystemExit(f"Storm found {answer}, but we found {expected}.")

    return solve
