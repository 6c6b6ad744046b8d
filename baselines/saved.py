"""Writing and opening `model.zip`."""

import json
import zipfile
from pathlib import Path
from typing import Any

from stable_baselines3 import DQN, PPO

from repeater_gym.support import files

# What only further training needs. Left out, a model opens under any Python and in little memory.
_TRAINING_ONLY = {
    "learning_rate": 0.0,
    "lr_schedule": lambda _: 0.0,
    "clip_range": 0.2,
    "buffer_size": 1,
}


def save_model(model: Any, path: Path) -> None:
    with files.atomic(path) as file:
        model.save(file)


def load_model(path: Path) -> Any:
    """A model of Stable-Baselines3 or sb3-contrib. It is a pickle: opening it can run any code."""
    try:
        with zipfile.ZipFile(path) as archive:
            if "data" not in archive.namelist():
                raise ValueError("it is an archive of something else")
            if damaged := archive.testzip():
                raise ValueError(f"its part {damaged} is damaged")
            data = json.loads(archive.read("data"))
        return _algorithm_of(data).load(path, device="cpu", custom_objects=_TRAINING_ONLY)
    except zipfile.BadZipFile:
        cause = "it is cut off, damaged, or no zip file"
    except Exception as error:  # unpickling can raise anything
        cause = str(error) or type(error).__name__
    raise ValueError(
        f"{path} cannot be opened as a model: {cause}. Give a file that `model.save` wrote."
    )


def _algorithm_of(data: dict[str, Any]) -> Any:
    """A class that can hold this model's policy. The file names the policy's module, at least."""
    module = data["policy_class"].get("__module__", "")
    for family, name in (
        ("maskable", "MaskablePPO"),
        ("recurrent", "RecurrentPPO"),
        ("qrdqn", "QRDQN"),
    ):
        if family in module:
            import sb3_contrib

            return getattr(sb3_contrib, name)
    return DQN if "exploration_fraction" in data else PPO
