"""PPO and DQN: the tuned baselines "ppo" and "dqn", and the stock "ppo-mlp" and "dqn-mlp"."""
