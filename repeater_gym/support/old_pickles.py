"""Where pickles and saved models of earlier releases look for things that have other names now.

A pickle names a class or function by its module's path, and holds an object's attributes by name.
"""

import sys
from importlib import import_module
from typing import Any, NamedTuple


class Moves(NamedTuple):
    """Paths within the package, each from the old one to today's. A name is `module:name`."""

    modules: dict[str, str]
    names: dict[str, str]


CORE = Moves(
    {
        "actions": "slot.actions",
        "agents.compiled": "agents.builtin.compiled",
        "agents.models": "agents.intake.models",
        "agents.modules": "agents.intake.modules",
        "agents.teams": "agents.intake.teams",
        "checks": "support.checks",
        "errors": "support.errors",
        "links": "slot.links",
        "observations": "slot.observations",
        "exact.evaluation": "exact.scoring.evaluation",
        "exact.markov": "exact.solving.markov",
        "exact.reach": "exact.scoring.reach",
        "exact.solution": "exact.solving.solution",
        "exact.transitions": "exact.building.transitions",
    },
    {
        "agents:Agent": "agents.agent:Agent",
        "policies:CompiledRule": "agents.builtin.compiled:CompiledRule",
        "policies:_swap_chances": "policies:_swap_probabilities",
        "simulation:Simulation": "simulation.monte_carlo:Simulation",
        "exact.scoring:Mistake": "exact.scoring.gap:Mistake",
        "exact.scoring:Score": "exact.scoring.gap:Score",
    },
)
# These need torch. Importing any old path under `baselines` imports that package, which adds them.
BASELINES = Moves(
    {
        "baselines.adapter": "baselines.sb3.adapter",
        "baselines.algorithms": "baselines.ppo_dqn.algorithms",
        "baselines.callbacks": "baselines.sb3.callbacks",
        "baselines.counting": "baselines.ppo_dqn.counting",
        "baselines.networks": "baselines.ppo_dqn.networks",
        "baselines.references": "baselines.tabular.table",
        "baselines.results_table": "benchmarking.results",
        "baselines.runs": "benchmarking.runs",
        "baselines.suite": "tasks",
    },
    {
        "baselines.local:_read_table": "baselines.local.search:_read_table",
        "baselines.local:_SharedNetwork": "baselines.local.ppo:_SharedNetwork",
    },
)


def keep_old_paths(moves: Moves) -> None:
    for old, new in moves.modules.items():
        sys.modules[f"repeater_gym.{old}"] = import_module(f"repeater_gym.{new}")
    for old, new in moves.names.items():
        (old_module, old_name), (module, name) = old.split(":"), new.split(":")
        moved = getattr(import_module(f"repeater_gym.{module}"), name)
        setattr(import_module(f"repeater_gym.{old_module}"), old_name, moved)


def with_renamed(state: dict[str, Any], **renamed: str) -> dict[str, Any]:
    """A pickled object's attributes under today's names. The keywords are the old names."""
    return {renamed.get(name, name): value for name, value in state.items()}
