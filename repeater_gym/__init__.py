"""Reinforcement learning on quantum repeater chains, scored exactly against the proven optimum.

Importing the package registers `RepeaterChain-v0` with Gymnasium.
"""

import importlib
from types import ModuleType

import gymnasium

from repeater_gym import _moved, exact, policies
from repeater_gym.chain import Chain
from repeater_gym.fidelity import SecretKey, cutoff_for_fidelity, secret_fraction
from repeater_gym.simulation.monte_carlo import Simulation, simulate

__all__ = [
    "Chain",
    "SecretKey",
    "Simulation",
    "cutoff_for_fidelity",
    "exact",
    "policies",
    "secret_fraction",
    "simulate",
]

_moved.keep_old_paths()

gymnasium.register(
    "RepeaterChain-v0",
    entry_point="repeater_gym.env:RepeaterChainEnv",
    vector_entry_point="repeater_gym.vector:RepeaterChainVectorEnv",
    max_episode_steps=10_000,
)


def __getattr__(name: str) -> ModuleType:
    """The parts that need an extra are imported when they are first used."""
    if name in ("baselines", "local"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
