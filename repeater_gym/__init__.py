"""Reinforcement learning on quantum repeater chains, scored exactly against the proven optimum.

Importing the package registers `RepeaterChain-v0` with Gymnasium.
"""

import gymnasium

from . import exact, policies
from .chain import Chain
from .fidelity import cutoff_for_fidelity
from .simulation import Simulation, simulate

__all__ = ["Chain", "Simulation", "cutoff_for_fidelity", "exact", "policies", "simulate"]

gymnasium.register(
    "RepeaterChain-v0",
    entry_point="repeater_gym.env:RepeaterChainEnv",
    vector_entry_point="repeater_gym.vector:RepeaterChainVectorEnv",
    max_episode_steps=10_000,
)
