"""The baselines (DQN, PPO, a graph network, and two for local agents) and the benchmark."""

from repeater_gym.support.errors import needs_extra

with needs_extra("baselines"):
    from repeater_gym.baselines.adapter import RepeaterVecEnv
    from repeater_gym.baselines.callbacks import ExactGapCallback
    from repeater_gym.baselines.graph.model import GraphModel
    from repeater_gym.baselines.local import search_local, train_local
    from repeater_gym.baselines.results_table import Results
    from repeater_gym.baselines.runs import benchmark
    from repeater_gym.baselines.training import train
    from repeater_gym.tasks import TASKS, Task

__all__ = [
    "TASKS",
    "ExactGapCallback",
    "GraphModel",
    "RepeaterVecEnv",
    "Results",
    "Task",
    "benchmark",
    "search_local",
    "train",
    "train_local",
]
