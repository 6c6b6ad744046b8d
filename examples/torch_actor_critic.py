"""A one-step actor-critic in plain PyTorch, on `gymnasium.make_vec`."""

import gymnasium as gym
import torch
from torch import nn

from repeater_gym import Chain, exact

UPDATES, GAMMA = 1500, 0.9
torch.manual_seed(0)

chain = Chain()
# In the continuing task with no time limit, no episode ends: there is no autoreset to handle.
envs = gym.make_vec("RepeaterChain-v0", 512, chain=chain, continuing=True, max_episode_steps=-1)
inputs, actions = envs.single_observation_space.shape[0], envs.single_action_space.n
actor = nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, actions))
critic = nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, 1), nn.Flatten(0))
optimizer = torch.optim.Adam([*actor.parameters(), *critic.parameters()], lr=3e-3)

obs = torch.as_tensor(envs.reset(seed=0)[0])
for _ in range(UPDATES):
    policy = torch.distributions.Categorical(logits=actor(obs))
    action = policy.sample()
    after, reward = (torch.as_tensor(x).float() for x in envs.step(action.numpy())[:2])
    error = reward + GAMMA * critic(after).detach() - critic(obs)
    loss = error**2 - error.detach() * policy.log_prob(action) - 0.005 * policy.entropy()
    optimizer.zero_grad()
    loss.mean().backward()
    optimizer.step()
    obs = after

print(f"gap to the optimum: {exact.score(chain, actor).gap:.2%}")
