"""Training a baseline. It sees the environment alone, and the model returned is the last one."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.callbacks import BaseCallback

from repeater_gym.agents import gate
from repeater_gym.baselines import algorithms
from repeater_gym.baselines.callbacks import ProgressCallback
from repeater_gym.baselines.saved import FILE_NAME, save_model
from repeater_gym.chain import Chain, fields_of
from repeater_gym.support import checks, files
from repeater_gym.support.progress import Progress
from repeater_gym.tasks import Task, task_named

DEFAULT_STEPS = 8_000_000


def train(
    algorithm: str,
    chain: Chain | Task | str | None = None,
    *,
    steps: int | None = None,
    seed: int = 0,
    out: files.PathLike | None = None,
    callback: BaseCallback | None = None,
    progress: bool | None = None,
) -> Any:
    """Train "ppo" or "dqn", and return the Stable-Baselines3 model.

    Args:
        chain: A chain, a task, or a task's name. By default, the default chain.
        steps: The most environment steps to take. By default 8 million, or the task's budget.
        seed: The same seed gives the same model, on the same machine and versions.
        out: A folder for `model.zip`, which is also written if Ctrl-C or an error stops it.
            A model already there is kept, under the name `model-1.zip` or the next that is free.
        callback: A Stable-Baselines3 callback, such as `ExactGapCallback`.
        progress: Whether to show a bar on stderr. By default, on a terminal.
    """
    algorithm = checks.one_of("algorithm", algorithm, algorithms.NAMES)
    if isinstance(chain, Task | str):
        task = task_named(chain)
    else:
        task = Task("", Chain() if chain is None else chain, DEFAULT_STEPS)
    steps = task.steps if steps is None else checks.whole("steps", steps, 1)
    settings = algorithms.settings_for(algorithm, task.chain, steps)
    model = algorithms.make(task.chain, settings, checked_seed(seed))
    setattr(model, gate.CHAIN_ATTRIBUTE, fields_of(task.chain))
    path = None if out is None else files.check_writable(Path(out) / FILE_NAME)
    try:
        learn(model, settings, steps, f"Training {algorithm.upper()}", progress, callback)
    except BaseException as stop:
        if path and model.num_timesteps:
            _keep(model, path)
            stop.add_note(f"The model so far, after {model.num_timesteps:,} steps, is in {path}")
        raise
    setattr(model, gate.UPDATES_ATTRIBUTE, model._n_updates)
    if path:
        _keep(model, path)
    return model


def checked_seed(seed: Any, name: str = "seed") -> int:
    return checks.whole(name, seed, 0, 2**32 - 1)


def learn(
    model: Any,
    settings: algorithms.Settings,
    steps: int,
    doing: str,
    progress: bool | None,
    callback: BaseCallback | None = None,
) -> None:
    """Learn for the whole rollouts that fit in `steps`."""
    steps -= steps % settings.rollout
    with Progress(progress) as bar, _one_thread():
        model.learn(steps, [ProgressCallback(bar, doing, steps), *filter(None, [callback])])


@contextmanager
def _one_thread() -> Iterator[None]:
    """The networks are too small to gain from more, and sums would depend on their number."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def _keep(model: Any, path: Path) -> None:
    if path.exists():
        path.rename(files.unused_path(path))
    save_model(model, path)
