"""How stock DQN and PPO learn from each choice of observation: `python benchmarks/features.py`."""

from collections.abc import Callable

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import VecEnvWrapper

from repeater_gym import Chain, exact, policies
from repeater_gym.baselines import RepeaterVecEnv

STEPS = 1_000_000
SEEDS = (100, 101, 102)
CHAINS = (Chain(5, 0.3, 1, 2), Chain(6, 0.8, 0.5, 3))


def columns(*kept: int) -> Callable[[np.ndarray], np.ndarray]:
    return lambda obs: obs.reshape(len(obs), -1, 4)[:, :, kept].reshape(len(obs), -1)


def with_ready(obs: np.ndarray) -> np.ndarray:
    held = obs[:, ::4]
    return np.hstack([obs, held[:, 1:-1:2] * held[:, 2::2]])


VIEWS = {
    "the paper's ages": ("ages", lambda obs: obs),
    "held, age": ("qubits", columns(0, 2)),
    "held, length, age": ("qubits", columns(0, 1, 2)),
    "held, length, age, expiring": ("qubits", lambda obs: obs),
    "those and ready flags": ("qubits", with_ready),
}


class Viewed(VecEnvWrapper):
    def __init__(self, venv: RepeaterVecEnv, view: Callable[[np.ndarray], np.ndarray]) -> None:
        super().__init__(venv, Box(-np.inf, np.inf, view(venv.reset()).shape[1:], np.float32))
        self.view = view

    def reset(self) -> np.ndarray:
        return self.view(self.venv.reset())

    def step_wait(self) -> tuple:
        obs, *rest = self.venv.step_wait()
        return self.view(obs), *rest


def gap(algorithm: str, chain: Chain, name: str, seed: int) -> float:
    kind, view = VIEWS[name]
    plain = RepeaterVecEnv(chain=chain, observation=kind, continuing=True, max_episode_steps=None)
    shared = {"gamma": 0.95, "learning_rate": lambda left: 2e-3 * left, "seed": seed}
    if algorithm == "PPO":
        own = {"n_steps": 32, "batch_size": 1024, "n_epochs": 4, "gae_lambda": 0.5}
    else:
        own = {"batch_size": 512, "train_freq": 1}
    model = {"PPO": PPO, "DQN": DQN}[algorithm]("MlpPolicy", Viewed(plain, view), **shared, **own)
    model.learn(STEPS)
    policy = policies.batched(lambda obs: model.predict(view(obs), deterministic=True)[0])
    return exact.score(chain, policy, observation=kind).gap


if __name__ == "__main__":
    torch.set_num_threads(1)
    for chain in CHAINS:
        for algorithm in ("DQN", "PPO"):
            for name in VIEWS:
                gaps = ", ".join(f"{gap(algorithm, chain, name, seed):.2%}" for seed in SEEDS)
                print(f"{chain} | {algorithm} | {name}: {gaps}", flush=True)
