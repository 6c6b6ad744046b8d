"""Where pickles of earlier releases look for things that have since moved."""

import sys
from importlib import import_module

_MODULES = {
    "actions": "slot.actions",
    "checks": "support.checks",
    "errors": "support.errors",
    "links": "slot.links",
    "observations": "slot.observations",
    "exact.evaluation": "exact.scoring.evaluation",
    "exact.markov": "exact.solving.markov",
    "exact.reach": "exact.scoring.reach",
    "exact.solution": "exact.solving.solution",
    "exact.transitions": "exact.building.transitions",
}
# A module that is still there, a name that it had, and that name's module now.
_NAMES = (
    ("agents", "Agent", "agents.agent"),
    ("policies", "CompiledRule", "agents.compiled"),
    ("simulation", "Simulation", "simulation.monte_carlo"),
    ("exact.scoring", "Mistake", "exact.scoring.gap"),
    ("exact.scoring", "Score", "exact.scoring.gap"),
)


def keep_old_paths() -> None:
    for old, new in _MODULES.items():
        sys.modules[f"repeater_gym.{old}"] = import_module(f"repeater_gym.{new}")
    for old, name, new in _NAMES:
        moved = getattr(import_module(f"repeater_gym.{new}"), name)
        setattr(import_module(f"repeater_gym.{old}"), name, moved)
