"""Stable-Baselines3's PPO through its own `make_vec_env`, under `VecNormalize`."""

from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from repeater_gym import Chain, exact

chain = Chain()
envs = make_vec_env("RepeaterChain-v0", 64, env_kwargs={"chain": chain, "continuing": True})
model = PPO(
    "MlpPolicy",
    VecNormalize(envs),
    n_steps=32,
    batch_size=512,
    n_epochs=4,
    gamma=0.9,
    gae_lambda=0.5,
    learning_rate=lambda left: 2e-3 * left,
    seed=0,
).learn(200_000)

# The model still holds its VecNormalize, so it is scored on the observations that it saw.
print(f"gap to the optimum: {exact.score(chain, model).gap:.2%}")
