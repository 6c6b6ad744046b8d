"""The graph network as a policy: one small MLP, which the ready nodes evaluate in turn."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from repeater_gym.agents.agent import Agent
from repeater_gym.agents.callables import AnyLengthPolicy, StatePolicy
from repeater_gym.baselines.graph import storage, views
from repeater_gym.baselines.threads import one_thread
from repeater_gym.chain import Chain, checked_chain, flag_count
from repeater_gym.slot import observations
from repeater_gym.slot.dynamics import age_rules_of
from repeater_gym.support import checks, files


class Choices(NamedTuple):
    """A row for each ready node of a batch: in `which` plan, what it saw, and what it chose."""

    which: np.ndarray
    nodes: np.ndarray
    views: np.ndarray
    logits: np.ndarray
    swaps: np.ndarray


def perceptron(sizes: Sequence[int]) -> nn.Sequential:
    layers = [one for a, b in pairwise(sizes) for one in (nn.Linear(a, b), nn.ReLU(inplace=True))]
    return nn.Sequential(*layers[:-1])


def plans_of(chain: Chain, states: np.ndarray, lengths: np.ndarray) -> views.Plans:
    plans = states.copy()
    plans[:, :, views.SWAPS] = 0
    return views.Plans(plans, lengths, age_rules_of(chain))


def choose(
    layers: list[storage.Layer], plans: views.Plans, generator: np.random.Generator | None = None
) -> Choices:
    """Let each ready node choose, and join its links in the plan. A `generator` samples."""
    turns, counts = np.empty(plans.states.shape[:2], np.int64), np.empty_like(plans.lengths)
    views.write_turns(plans, turns, counts)
    turn, which = np.nonzero(np.arange(counts.max())[:, None] < counts)
    nodes, size = turns[which, turn], len(which)
    seen, logits = np.empty((size, views.FEATURES), np.float32), np.empty(size, np.float32)
    thresholds = generator.logistic(size=size) if generator else np.zeros(size)
    tensors = [(torch.from_numpy(weight).T, torch.from_numpy(bias)) for weight, bias in layers]
    for low, high in pairwise([0, *np.bincount(turn).cumsum()]):
        now = slice(low, high)
        views.write_views(plans, which[now], nodes[now], seen[now])
        signal = torch.from_numpy(seen[now])
        for depth, (weight, bias) in enumerate(tensors):
            signal = torch.addmm(bias, signal.relu_() if depth else signal, weight)
        logits[now] = signal.numpy()[:, 0]
        views.plan_swaps(plans, which[now], nodes[now], logits[now] > thresholds[now])
    return Choices(which, nodes, seen, logits, logits > thresholds)


class GraphModel(AnyLengthPolicy):
    """What `train("graph", ...)` returns. It acts on a chain of any length with the same cutoff.

    It is one small MLP, shared by the nodes, over features made by hand: see `views`.

    Attributes:
        chain: The chain that it was trained for.
        layers: The network's weights and biases. There is a ReLU between each layer and the next.
        num_timesteps: The environment steps that it learnt from, on chains of all lengths.
        longest: The most nodes that it has met. Where deliveries are rare, it is below `chain.n`.
    """

    def __init__(
        self, chain: Chain, layers: list[storage.Layer], num_timesteps: int, longest: int
    ) -> None:
        self.chain, self.layers = chain, layers
        self.num_timesteps, self.longest = num_timesteps, longest

    def __repr__(self) -> str:
        return f"<GraphModel for {self.chain}, after {self.num_timesteps:,} steps>"

    def __call__(self, obs: Any, action_mode: str = "discrete") -> Any:
        """The action for a default observation of any length, or the actions for a batch."""
        numbers = np.shape(obs)[-1] if np.ndim(obs) in (1, 2) else 0
        segments, spare = divmod(numbers, observations.size(2, "qubits"))
        if spare or not segments:
            raise ValueError(
                f"obs is {checks.shown(obs)}. Give a default observation, which has 8 numbers "
                "for each segment, or a batch of them."
            )
        own = self.chain
        chain = Chain(segments + 1, 1, 1, own.cutoff, own.discard, own.swap_age)
        return StatePolicy(chain, self.agent_for(chain))(obs, action_mode)

    def agent_for(self, chain: Chain) -> Agent:
        for name in ("cutoff", *["swap_age"] * (checked_chain(chain).cutoff is not None)):
            if (own := getattr(self.chain, name)) != getattr(chain, name):
                raise ValueError(
                    f"The graph network was trained with {name}={own}, but the chain has "
                    f"{name}={getattr(chain, name)}. Give a chain with its {name}, of any length."
                )

        @one_thread()
        def ask(states: np.ndarray) -> np.ndarray:
            flags = np.zeros((len(states), flag_count(chain)), np.int8)
            size = max(views.MOST_AT_ONCE // chain.n, 1)
            for low in range(0, len(states), size):
                some = states[low : low + size]
                chosen = choose(self.layers, plans_of(chain, some, np.full(len(some), chain.n)))
                flags[low + chosen.which, chosen.nodes - 1] = chosen.swaps
            return flags

        return Agent(ask)

    def save(self, path: files.PathLike) -> None:
        """Write the weights and the chain, as JSON."""
        with files.atomic(path) as file:
            file.write(self.to_bytes())

    def to_bytes(self) -> bytes:
        return storage.written(self.chain, self.layers, self.num_timesteps, self.longest)

    @staticmethod
    def load(path: files.PathLike) -> "GraphModel":
        """Open what `save` wrote, or the folder that `train` did. It runs no code."""
        return GraphModel(*storage.read(path))
