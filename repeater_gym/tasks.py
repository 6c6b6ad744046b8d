"""The benchmark's tasks."""

from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from repeater_gym.chain import Chain, checked_chain
from repeater_gym.support import checks


@dataclass(frozen=True)
class Task:
    """A chain to learn, within a budget of `steps` environment steps."""

    name: str
    chain: Chain
    steps: int

    def __post_init__(self) -> None:
        checked_chain(self.chain)
        object.__setattr__(self, "steps", checks.whole("steps", self.steps, 1))


TASKS = MappingProxyType(
    {
        task.name: task
        for task in (
            Task("nested-5", Chain(5, 0.9, 0.5, 2), 20_000_000),
            Task("patient-5", Chain(5, 0.3, 1, 2), 20_000_000),
            Task("sparse-5", Chain(5, 0.3, 0.5, 2), 30_000_000),
            Task("uneven-5", Chain(5, (0.9, 0.3, 0.6, 0.8), (0.5, 1, 0.7), 3), 20_000_000),
            Task("nested-7", Chain(7, 0.9, 0.5, 2), 20_000_000),
            Task("sparse-6", Chain(6, 0.3, 0.5, 2), 30_000_000),
            Task("open-12", Chain(12, 0.9, 0.5, 4), 4_000_000),
            Task("key-4", Chain.for_key(4, 0.2, 0.5, f_new=0.99, tau=50), 30_000_000),
            Task("key-5", Chain.for_key(5, 0.3, 0.5, f_new=0.99, tau=40), 30_000_000),
            Task("open-17", Chain(17, 0.9, 0.7, 6), 4_000_000),
            Task("open-33", Chain(33, 0.9, 0.7, 6), 4_000_000),
        )
    }
)
DEFAULT_TASKS = tuple(TASKS)[:7]  # those that `benchmark` runs unless it is given others


def task_named(task: Any) -> Task:
    return task if isinstance(task, Task) else TASKS[checks.one_of("task", task, TASKS)]
