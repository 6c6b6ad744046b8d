"""Tabular Q-learning on the single environment. It needs only the base install."""

from collections import defaultdict

import gymnasium as gym
import numpy as np

from repeater_gym import Chain, exact

STEPS, GAMMA, EXPLORATION = 400_000, 0.9, 0.2

chain = Chain()
env = gym.make("RepeaterChain-v0", chain=chain, continuing=True, max_episode_steps=-1)
rng = np.random.default_rng(0)
values = defaultdict(lambda: np.zeros(env.action_space.n))
visits = defaultdict(int)


def greedy(obs):
    # Of equal values take the last, so that in a state never seen every node swaps.
    return env.action_space.n - 1 - values[obs.tobytes()][::-1].argmax()


obs, info = env.reset(seed=0)
for _ in range(STEPS):
    allowed = np.flatnonzero(info["action_mask"])
    explores = rng.random() < EXPLORATION
    action = allowed[rng.integers(len(allowed))] if explores else greedy(obs) & allowed[-1]
    state = obs.tobytes()
    obs, reward, _, _, info = env.step(action)
    visits[state, action] += 1
    error = reward + GAMMA * values[obs.tobytes()].max() - values[state][action]
    values[state][action] += error / visits[state, action] ** 0.7

print(f"gap to the optimum: {exact.score(chain, greedy).gap:.2%}")
