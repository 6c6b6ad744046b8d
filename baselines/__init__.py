"""DQN and PPO on Stable-Baselines3, the benchmark suite, and two baselines for local agents."""

from ..errors import needs_extra

with needs_extra("baselines"):
    from .adapter import RepeaterVecEnv
    from .callbacks import ExactGapCallback
    from .local import search_local, train_local
    from .runs import Results, benchmark
    from .suite import TASKS, Task
    from .training import train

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
