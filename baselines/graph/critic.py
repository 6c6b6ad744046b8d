"""The critic: the discounted probability of a delivery, from the links that the last slot left.

It does not see the links that were just generated, so their noise is no part of an advantage.
"""

from typing import Any

import numpy as np
import torch
from torch import nn

from repeater_gym.baselines.graph.model import perceptron
from repeater_gym.baselines.graph.views import FEATURES, Plans, write_view
from repeater_gym.slot.dynamics import AGE, FREE, LEFT, NO_CUTOFF, RIGHT, starts_link
from repeater_gym.support.jit import kernel

_OF_A_LINK, _WIDTH = 32, 64


@kernel
def _write_old_links(plans: Plans, rows: np.ndarray, starts: np.ndarray) -> int:
    """Drop the new links. Write the views from node 0 and from each link, and count those."""
    count = 0
    for i in range(len(starts)):
        plan, starts[i] = plans.states[i, : plans.lengths[i]], count
        for k in range(len(plan) - 1 if plans.ages.cutoff != NO_CUTOFF else 0):
            if (plan[k, RIGHT] == k + 1) & (plan[k, AGE] == 0):
                plan[k, RIGHT] = plan[k + 1, LEFT] = FREE
        for node in range(len(plan) - 1):
            if node == 0 or starts_link(plan, node):
                write_view(plan, node, plans.ages, rows[count])
                count += 1
    return count


class _Sums(torch.autograd.Function):
    """The sum of each state's rows. `embedding_bag`'s own gradient would sort them first."""

    @staticmethod
    def forward(context: Any, rows: torch.Tensor, starts: torch.Tensor) -> torch.Tensor:
        counts = np.diff(starts.numpy(), append=len(rows))
        context.owners = torch.from_numpy(np.repeat(np.arange(len(starts)), counts))
        return nn.functional.embedding_bag(
            torch.arange(len(rows)), rows.detach(), starts, mode="sum"
        )

    @staticmethod
    def backward(context: Any, *grads: torch.Tensor) -> tuple[torch.Tensor, None]:
        return grads[0].index_select(0, context.owners), None


class Critic(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.of_a_link = nn.Linear(FEATURES, _OF_A_LINK)
        self.of_all = perceptron([_OF_A_LINK + FEATURES, _WIDTH, _WIDTH, 1])

    def forward(self, plans: Plans) -> torch.Tensor:
        """The logit of each plan's value. The plans lose their new links."""
        buffer = np.empty((plans.lengths.sum(), FEATURES), np.float32)
        starts = np.empty_like(plans.lengths)
        rows = torch.from_numpy(buffer[: _write_old_links(plans, buffer, starts)])
        firsts = torch.from_numpy(starts)
        sums = _Sums.apply(self.of_a_link(rows).relu_(), firsts)
        # The constants give a new critic inputs of about 1, and values of about 0.2.
        return self.of_all(torch.cat([0.3 * sums, rows[firsts]], 1))[:, 0] - 1.5
