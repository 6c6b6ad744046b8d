"""The MDP of a chain with a delay, with every state and action listed by a breadth-first search.

Its controller sees everything, the news on its way too, while qubits are still freed by news.
"""

from typing import NamedTuple

import numpy as np

from repeater_gym.chain import Chain
from repeater_gym.exact.building import delayed
from repeater_gym.exact.building.transitions import Rows, stacked, starts_of
from repeater_gym.slot import actions
from repeater_gym.slot.wide_keys import WideNumbering, states_of_keys
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import spans

_BATCH = 2**12


class ListedMDP(NamedTuple):
    """A *choice* is a decision state with an action. Each state's first is swap-asap's.

    Attributes:
        generate: From slot states to decision states.
        first_choice: Where each decision state's choices begin.
        bits: Each choice's Discrete action.
        finish: From choices to slot states and deliveries.
    """

    slots: WideNumbering
    decisions: WideNumbering
    generate: Rows
    first_choice: np.ndarray
    bits: np.ndarray
    finish: Rows


def listed_mdp(chain: Chain, bar: Progress) -> ListedMDP:
    budget = delayed.Budget(chain, every_action=True)
    slots, decisions = delayed.numberings(chain)
    every, expanded = np.arange(2 ** (chain.n - 2))[::-1], 0
    generate, finish, counts, bits = [], [], [], []
    while expanded < slots.count:
        batch, known = slots.keys[expanded : expanded + _BATCH], decisions.count
        rows, expanded = delayed.generation(chain, batch), expanded + len(batch)
        budget.spend(len(rows.to))
        generate.append(rows._replace(to=decisions.number(rows.to)))
        for low, high in spans(decisions.count - known, _BATCH):
            keys = decisions.keys[known + low : known + high]
            ready = actions.bits_of_flags(
                actions.effective_flags(chain, states_of_keys(chain, keys))
            )
            owners, columns = np.nonzero(every & ~ready[:, None] == 0)
            rows = delayed.outcomes(chain, keys[owners], every[columns])
            budget.spend(len(rows.to))
            finish.append(rows._replace(to=slots.number(rows.to)))
            counts.append(np.bincount(owners))
            bits.append(every[columns].astype(np.int32))
        bar.update("Listing the states", expanded / slots.count)
    first = starts_of(np.concatenate(counts))
    return ListedMDP(
        slots, decisions, stacked(generate), first, np.concatenate(bits), stacked(finish)
    )
