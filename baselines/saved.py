"""Writing and opening `model.zip`."""

import io
import pickle
import zipfile
from pathlib import Path
from typing import Any

import sb3_contrib
from gymnasium.spaces import Box
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.save_util import load_from_zip_file

from repeater_gym.support import files

FILE_NAME = "model.zip"

# A file does not name its algorithm. Each has a setting that none after it here has.
_TELLING_SETTINGS = (
    ("n_delta", [sb3_contrib.ARS]),
    ("cg_max_steps", [sb3_contrib.TRPO]),
    ("exploration_fraction", [sb3_contrib.QRDQN, DQN]),
    ("n_epochs", [sb3_contrib.MaskablePPO, sb3_contrib.RecurrentPPO, PPO]),
    ("vf_coef", [A2C]),
)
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


def files_of(model: Any) -> dict[str, bytes]:
    """By their endings: the model's own, and that of its `VecNormalize`, which it needs to act."""
    model.save(content := io.BytesIO())
    layer = model.get_vec_normalize_env()
    statistics = {"-vecnormalize.pkl": pickle.dumps(layer)} if layer else {}
    return {".zip": content.getvalue()} | statistics


def load_model(path: files.PathLike) -> Any:
    """A model to score, from its file or from a folder that `train` wrote.

    It may be of Stable-Baselines3 or sb3-contrib. It is a pickle: opening it can run any code.
    """
    path = Path(path)
    if path.is_dir():
        if not (path / FILE_NAME).is_file():
            others = sorted(path.glob("*.zip")) + sorted(path.glob("models/*.zip"))
            raise FileNotFoundError(
                f"{path} is a folder with no {FILE_NAME}. Give one that `train` wrote, or a "
                f"model's own file{f', such as {others[0]}' if others else ''}."
            )
        path /= FILE_NAME
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Give one that `model.save` wrote.")
    try:
        with zipfile.ZipFile(path) as archive:
            if "data" not in archive.namelist():
                raise ValueError("it is an archive of something else")
            if damaged := archive.testzip():
                raise ValueError(f"its part {damaged} is damaged")
        data = load_from_zip_file(path, custom_objects=_TRAINING_ONLY, device="cpu")[0] or {}
        return _algorithm_of(data).load(path, device="cpu", custom_objects=_TRAINING_ONLY)
    except zipfile.BadZipFile:
        cause = "it is cut off, damaged, or no zip file"
    except Exception as error:  # unpickling can raise anything
        cause = str(error) or type(error).__name__
    raise ValueError(
        f"{path} cannot be opened as a model: {cause}. Give a file that `model.save` wrote, "
        "or load it yourself and pass it to exact.score."
    )


def _algorithm_of(data: dict[str, Any]) -> Any:
    policy = data["policy_class"]
    if isinstance(data["action_space"], Box):
        raise ValueError(f"its {policy.__name__} gives real numbers, and a chain takes none")
    for setting, algorithms in _TELLING_SETTINGS:
        for algorithm in algorithms if setting in data else ():
            if algorithm is algorithms[-1] or issubclass(policy, _policy_class(algorithm)):
                return algorithm
    raise ValueError(
        f"its policy, {policy.__module__}.{policy.__name__}, is of an algorithm that neither "
        "Stable-Baselines3 nor sb3-contrib has"
    )


def _policy_class(algorithm: Any) -> type:
    return algorithm.policy_aliases.get("MlpPolicy") or algorithm.policy_aliases["MlpLstmPolicy"]
