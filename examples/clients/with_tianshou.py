"""Tianshou's DQN, through its procedural interface. The policy is scored as it is."""

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm.modelfree.dqn import DQN, DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

from repeater_gym import Chain, exact

np.random.seed(0)
torch.manual_seed(0)
chain = Chain()
envs = DummyVectorEnv([lambda: gym.make("RepeaterChain-v0", chain=chain, continuing=True)] * 50)
envs.seed(0)

seen, actions = envs.observation_space[0], envs.action_space[0]
net = Net(state_shape=seen.shape, action_shape=actions.n, hidden_sizes=[64, 64])
policy = DiscreteQLearningPolicy(model=net, action_space=actions, eps_training=0.3)
dqn = DQN(policy=policy, optim=AdamOptimizerFactory(lr=5e-4), gamma=0.9, target_update_freq=25)
collector = Collector(dqn, envs, VectorReplayBuffer(100_000, len(envs)), exploration_noise=True)
dqn.run_training(
    OffPolicyTrainerParams(
        training_collector=collector,
        max_epochs=1,
        epoch_num_steps=100_000,
        collection_step_num_env_steps=100,
        update_step_num_gradient_steps_per_sample=0.01,
        batch_size=1024,
        show_progress=False,
    )
)

print(f"gap to the optimum: {exact.score(chain, policy).gap:.2%}")
