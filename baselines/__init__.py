"""DQN and PPO on Stable-Baselines3, the benchmark suite, and two baselines for local agents."""

from repeater_gym.support.errors import needs_extra

with needs_extra("baselines"):
    from repeater_gym.baselines.adapter import RepeaterVecEnv
    from repeater_gym.baselines.callbacks import ExactGapCallback
    from repeater_gym.baselines.local import search_local, train_local
    from repeater_gym.baselines.results_table import Results
    from repeater_gym.baselines.runs import benchmark
    from repeater_gym.baselines.training import train
    from repeater_gym.tasks import TASKS, Task

__all__ = [
    "TASKS",
    "ExactGapCallback",
    "RepeaterVecEnv",
    "Results",
    "Task",
    "benchmark",
    "search_local",
    "train",
    "train_local",
]
