"""What a model's environment is made of: wrappers and vector forms, around the chain's own."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from repeater_gym.chain import Chain

_BASES = (
    "gymnasium.Env",
    "gymnasium.VectorEnv",
    "pettingzoo.AECEnv",
    "pettingzoo.ParallelEnv",
    "stable_baselines3.VecEnv",
)
_OWN = {"repeater_gym.RepeaterChainEnv", "repeater_gym.RepeaterChainVectorEnv"}
DRAWING = {
    "gymnasium.HumanRendering",
    "gymnasium.RecordVideo",
    "gymnasium.RenderCollection",
    "stable_baselines3.VecVideoRecorder",
}
# These hand on all that concerns a policy. So does a `gym.Wrapper` that adds none of `_WAYS_IN`.
_HARMLESS = {
    *_OWN,
    *DRAWING,
    "builtins.object",
    "repeater_gym.RepeaterVecEnv",
    "repeater_gym.RecordRegret",
    *(f"gymnasium.{name}" for name in ("Env", "Wrapper", "RewardWrapper", "TransformReward")),
    *(f"gymnasium.{name}" for name in ("OrderEnforcing", "PassiveEnvChecker", "TimeLimit")),
    *(f"gymnasium.{name}" for name in ("NormalizeReward", "RecordEpisodeStatistics")),
    *(f"stable_baselines3.{name}" for name in ("DummyVecEnv", "SubprocVecEnv")),
    *(f"stable_baselines3.{name}" for name in ("VecCheckNan", "VecNormalize")),
    *(f"stable_baselines3.{name}" for name in ("Monitor", "VecMonitor")),
}
_WAYS_IN = {
    *("reset", "step", "step_async", "step_wait", "reward", "action_masks"),
    *("get_wrapper_attr", "__getattr__", "__getattribute__"),
}


class Snapshot(NamedTuple):
    """One of the chain's own environments, with a row for each of its lanes."""

    chain: Chain
    continuing: bool
    states: np.ndarray
    rngs: np.ndarray
    ended: np.ndarray  # where the next step only resets


def library_name(kind: type) -> str:
    return f"{str(kind.__module__).partition('.')[0]}.{kind.__qualname__}"


@lru_cache(maxsize=1024)
def _lineage(kind: type) -> frozenset[str]:
    return frozenset(map(library_name, kind.__mro__))


def is_a(thing: Any, *names: str) -> bool:
    """`isinstance`, by names such as "gymnasium.Env", so that nothing need be imported."""
    return not _lineage(type(thing)).isdisjoint(names)  # type: ignore[arg-type]


def is_own(layer: Any) -> bool:
    return is_a(layer, *_OWN)


def is_layer_class(kind: type) -> bool:
    return not _lineage(kind).isdisjoint(_BASES)


def inside(layer: Any) -> list[Any]:
    """The layers directly beneath this one, in the order of their lanes."""
    if is_own(layer):
        return []
    held = vars(layer)
    for value in [
        *(held[name] for name in ("venv", "env", "envs") if name in held),
        *held.values(),
    ]:
        if isinstance(value, dict):
            value = [*value.values()]
        several = value if isinstance(value, list | tuple) else [value]
        if several and is_layer_class(type(several[0])):
            return list(several)
    return []


def walk(layer: Any) -> Iterator[Any]:
    yield layer
    for inner in inside(layer):
        yield from walk(inner)


def is_harmless(layer: Any) -> bool:
    """Whether all the code that a step runs here is known to leave a policy alone."""
    owners = [type(layer)]
    if isinstance(layer, gym.Wrapper):
        owners = [kind for kind in type(layer).__mro__ if not _WAYS_IN.isdisjoint(vars(kind))]
    patched = any(callable(vars(layer).get(name)) for name in _WAYS_IN)
    return not patched and _HARMLESS.issuperset(map(library_name, owners))


def snapshot(own: Any) -> Snapshot:
    setup = own._setup
    if isinstance(own, gym.Env):
        held = vars(own)
        lanes = held["_state"][None].copy(), held["_rng"][None].copy(), np.zeros(1, bool)
    else:
        lanes = own._states.copy(), own._rngs.copy(), own._ended.copy()
    return Snapshot(setup.chain, setup.continuing, *lanes)
