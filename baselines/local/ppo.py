"""`train_local`: PPO with parameter sharing, and a central critic that only training uses."""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from repeater_gym import policies
from repeater_gym.baselines.ppo_dqn import algorithms
from repeater_gym.baselines.ppo_dqn.networks import ChainActorPolicy, flags_of, layers
from repeater_gym.baselines.training import learn
from repeater_gym.chain import Chain, checked_chain
from repeater_gym.slot import observations
from repeater_gym.slot.observations import AGED, FEATURES, HELD
from repeater_gym.support import checks


class _SharedNetwork(nn.Module):
    """One actor for all nodes, given a node's view and position. Only the critic sees it all."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.nodes = inputs // (2 * FEATURES) - 1
        self.actor, self.critic = layers(4 + self.nodes, width, 1), layers(inputs, width, 1)
        self.flags = flags_of(torch.arange(2**self.nodes), self.nodes).T.float()

    def logits(self, views: torch.Tensor, positions: torch.Tensor) -> torch.Tensor:
        scores = self.actor(torch.cat([views, positions.expand(*views.shape[:-1], -1)], -1))
        return scores[..., 0].masked_fill(views[..., 0] * views[..., 2] == 0, -30)

    def forward(self, obs: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        views = obs.view(len(obs), -1, FEATURES)[:, 1:-1, [HELD, AGED]].reshape(len(obs), -1, 4)
        # Logits that add up over the flags make the nodes' choices independent.
        return self.critic(obs), self.logits(views, torch.eye(self.nodes)) @ self.flags


class _SharedPolicy(ChainActorPolicy):
    def make_network(self) -> nn.Module:
        assert self.observation_space.shape
        return _SharedNetwork(self.observation_space.shape[0], self.shape["width"])


def train_local(
    chain: Chain, *, steps: int = 2_000_000, seed: int = 0, progress: bool | None = None
) -> policies.StatePolicy:
    """Train one PPO network that all nodes share, each of which knows its own position."""
    names = observations.node_names(checked_chain(chain))
    settings = algorithms.PPOSettings().fitted(checks.whole("steps", steps, 1))
    model = settings.model(_SharedPolicy, chain, checks.seed(seed))
    learn(model, settings, steps, "Training the local PPO", progress)
    network = model.policy.network

    def act(position: torch.Tensor, views: np.ndarray) -> Any:
        with torch.no_grad():
            return (network.logits(torch.as_tensor(views), position) > 0).long().numpy()

    agents = (policies.batched(partial(act, position)) for position in torch.eye(len(names)))
    return policies.local(chain, dict(zip(names, agents, strict=True)))
