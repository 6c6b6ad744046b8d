"""The baselines as entries in the benchmark, which imports this module when one is asked for."""

from typing import Any

from repeater_gym.baselines import ablations
from repeater_gym.baselines.sb3.callbacks import ExactGapCallback
from repeater_gym.baselines.training import settings_for, train
from repeater_gym.support.errors import TooLargeError
from repeater_gym.tasks import Task

CURVE_POINTS = 10


def settings_of(agent: str, task: Task) -> str:
    if agent in ablations.NAMES:
        return str(ablations.agent_for(agent, task))
    return str(settings_for(agent, task.chain, task.steps))


def trained(algorithm: str, task: Task, seed: int) -> tuple[Any, tuple[float, ...]]:
    """The model, and its exact gap after each tenth of the budget. An ablation has no curve."""
    if algorithm in ablations.NAMES:
        return ablations.agent_for(algorithm, task).trained(task, seed), ()
    try:
        watch = ExactGapCallback(task.chain, max(task.steps // CURVE_POINTS, 1))
    except TooLargeError:
        return train(algorithm, task, seed=seed, progress=False), ()
    model = train(algorithm, task, seed=seed, callback=watch, progress=False)
    return model, tuple(float(f"{gap:.4g}") for _, gap in watch.history)
