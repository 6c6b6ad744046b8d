"""A control variate, which takes the luck of the swaps out of a slot's error.

A run's *surprise* is 1 if the next observation shows its link and else 0, less the probability of
that. Probabilities are counted from the swaps seen so far. Whatever the action, a surprise has mean 0,
so to subtract any multiple of it adds no bias. A small network learns the multiples that leave
the least variance: a fifth of it on `open-17`.
"""

import numpy as np
import torch
from torch import nn

from repeater_gym.baselines.graph.model import Choices, perceptron
from repeater_gym.baselines.graph.views import FEATURES, Plans
from repeater_gym.slot.dynamics import AGE, FREE, LEFT, RIGHT, can_deliver, has_expired
from repeater_gym.support.jit import kernel

_WORKED, _TRIED = range(2)
_WIDTH = 32


@kernel
def _write_surprises(
    before: np.ndarray,
    plans: Plans,
    chosen: Choices,
    after: np.ndarray,
    delivered: np.ndarray,
    tally: np.ndarray,
    out: np.ndarray,
) -> None:
    for k in range(len(out)):
        i, node = chosen.which[k], chosen.nodes[k]
        plan, right = plans.states[i], before[i, node, RIGHT]
        left = plan[right, LEFT]
        if not chosen.swaps[k] or left == FREE:  # a run is counted at its last swap
            continue
        if right - left == plans.lengths[i] - 1 and can_deliver(plan[left, AGE], plans.cutoff):
            worked = delivered[i]
        elif delivered[i] or has_expired(plan, left, plans.cutoff):
            continue  # nothing shows whether it worked
        else:
            worked = after[i, left, RIGHT] == right
        probability, at = 1.0, node
        while at != left:
            probability, at = (
                probability * tally[at, _WORKED] / tally[at, _TRIED],
                before[i, at, LEFT],
            )
        out[k] = (worked - probability) / max(probability, 1 - probability)
        if before[i, node, LEFT] == left:
            tally[node, _WORKED] += worked
            tally[node, _TRIED] += 1


class ControlVariate(nn.Module):
    def __init__(self, n: int) -> None:
        super().__init__()
        self.stakes = perceptron([FEATURES, _WIDTH, 1])
        self.tally = np.tile([1.0, 2.0], (n, 1))  # by node, of the runs of one swap

    def surprises(
        self,
        before: np.ndarray,
        plans: Plans,
        chosen: Choices,
        after: np.ndarray,
        delivered: np.ndarray,
    ) -> np.ndarray:
        """For each choice that ends a run, that run's surprise, scaled to within ±1. Else 0."""
        out = np.zeros(len(chosen.which), np.float32)
        _write_surprises(before, plans, chosen, after, delivered, self.tally, out)
        return out

    def forward(self, chosen: Choices, surprises: np.ndarray, slots: int) -> torch.Tensor:
        """By what share luck changed each slot's prospects. Its runs' factors multiply."""
        runs = np.flatnonzero(surprises)
        stakes = 0.99 * self.stakes(torch.from_numpy(chosen.views[runs]))[:, 0].tanh()
        logs = torch.log1p(stakes * torch.from_numpy(surprises[runs]))
        return torch.zeros(slots).index_add(0, torch.from_numpy(chosen.which[runs]), logs).expm1()
