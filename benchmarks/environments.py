"""The environments beside CartPole, and `simulate` beside the vector environment."""

from collections.abc import Callable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from timing import Ratio, best_times

from repeater_gym import Chain, exact, simulate

ID = "RepeaterChain-v0"
ENVS = 1024


def stepping(env: Any, steps: int) -> Callable[[], None]:
    """Random actions, drawn beforehand. Resets are part of the time."""
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(steps)]

    def one() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    def many() -> None:
        for action in actions:
            env.step(action)

    return many if isinstance(env, gym.vector.VectorEnv) else one


def step_times(*envs: Any, steps: int) -> list[float]:
    times = best_times(*(stepping(env, steps) for env in envs), rounds=15)
    return [
        time / steps / getattr(env, "num_envs", 1) for time, env in zip(times, envs, strict=True)
    ]


def ratios() -> Iterator[Ratio]:
    ours, theirs = step_times(gym.make(ID), gym.make("CartPole-v1"), steps=10_000)
    yield Ratio("a step of one environment", ours, "CartPole-v1", theirs, rival=True)
    vector, theirs = step_times(
        gym.make_vec(ID, ENVS), gym.make_vec("CartPole-v1", ENVS), steps=400
    )
    yield Ratio("a step, among 1,024", vector, "CartPole's vector form", theirs, rival=True)
    for name, make, steps in (
        ("one", gym.make, 10_000),
        ("1,024", lambda *a, **k: gym.make_vec(*a, ENVS, **k), 100),
    ):
        long, short = step_times(
            *(make(ID, n=n, action_mode="multibinary") for n in (65, 9)), steps=steps
        )
        yield Ratio(f"a step at n=65, {name}", long, "n=9", short)

    envs, swap_all = gym.make_vec(ID, ENVS), np.full(ENVS, 7)
    envs.reset(seed=0)
    for name, policy in (("swap-asap", "swap-asap"), ("a solution", exact.solve(Chain()).policy)):
        slots = simulate(Chain(), policy, 10**6, 0).times.sum()
        ours, theirs = best_times(
            lambda policy=policy: simulate(Chain(), policy, 10**6, 0),
            lambda: [envs.step(swap_all)[1][0] for _ in range(2000)],
        )
        yield Ratio(
            f"a slot of simulate, {name}",
            ours / slots,
            "our vector form",
            theirs / 2000 / ENVS,
            rival=True,
        )
