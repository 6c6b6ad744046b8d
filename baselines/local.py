"""Two baselines for nodes that see only their own qubits. Each returns a `policies.local` team.

Either team's time is an upper bound on the best local time, and the global optimum a lower one.
"""

import itertools
import math
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn

from repeater_gym import exact, policies
from repeater_gym.baselines import algorithms
from repeater_gym.baselines.networks import ChainActorPolicy, flags_of, layers
from repeater_gym.baselines.training import checked_seed, learn
from repeater_gym.chain import Chain, checked_chain
from repeater_gym.slot import observations
from repeater_gym.slot.observations import AGED, FEATURES, HELD
from repeater_gym.support import checks
from repeater_gym.support.errors import TooLargeError

MAX_TABLE_ENTRIES = 2_000


def search_local(chain: Chain, *, restarts: int = 8, seed: int = 0) -> policies.StatePolicy:
    """Improve one node's table at a time, by exact evaluation, until no single entry helps.

    A node's table says whether it swaps, for each pair of its links' ages. The search begins at
    swap-asap, and then `restarts` times at a random change of the best team so far.
    """
    nodes = len(observations.node_names(checked_chain(chain)))
    ages = (chain.cutoff or 0) + 1
    if nodes * ages**2 > MAX_TABLE_ENTRIES:
        raise TooLargeError(
            f"n={chain.n} and cutoff={chain.cutoff} give {nodes * ages**2:,} table entries, past "
            f"the search's limit of {MAX_TABLE_ENTRIES:,}. Use train_local."
        )
    generator = np.random.default_rng(checked_seed(seed))
    best_time, best = _descend(chain, np.ones((nodes, ages, ages), bool))
    for _ in range(checks.whole("restarts", restarts, 0)):
        time, tables = _descend(chain, best ^ (generator.random(best.shape) < 0.25))
        if time < best_time:
            best_time, best = time, tables
    return _team_of_tables(chain, best)


def _descend(chain: Chain, tables: np.ndarray) -> tuple[float, np.ndarray]:
    def time() -> float:
        """The slots for a delivery or, for secret key, for a bit."""
        result = exact.evaluate(chain, _team_of_tables(chain, tables), progress=False)
        if not chain.objective:
            return result.delivery_time
        return 1 / result.rate if result.rate else math.inf

    best, unhelpful = time(), 0
    for entry in itertools.cycle(np.ndindex(tables.shape)):  # node by node
        if unhelpful == tables.size:
            break
        tables[entry] ^= True
        if (tried := time()) < best * (1 - 1e-8):
            best, unhelpful = tried, 1
        else:
            tables[entry] ^= True
            unhelpful += 1
    return best, tables


def _read_table(table: np.ndarray, views: np.ndarray) -> np.ndarray:
    left, right = np.rint(views[:, 1::2] * (len(table) - 1)).astype(int).T
    return table[left, right] * (views[:, 0] * views[:, 2]).astype(np.int64)


def _team_of_tables(chain: Chain, tables: np.ndarray) -> policies.StatePolicy:
    agents = (policies.batched(partial(_read_table, table)) for table in tables)
    return policies.local(chain, dict(zip(observations.node_names(chain), agents, strict=True)))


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
    model = settings.model(_SharedPolicy, chain, checked_seed(seed))
    learn(model, settings, steps, "Training the local PPO", progress)
    network = model.policy.network

    def act(position: torch.Tensor, views: np.ndarray) -> Any:
        with torch.no_grad():
            return (network.logits(torch.as_tensor(views), position) > 0).long().numpy()

    agents = (policies.batched(partial(act, position)) for position in torch.eye(len(names)))
    return policies.local(chain, dict(zip(names, agents, strict=True)))
