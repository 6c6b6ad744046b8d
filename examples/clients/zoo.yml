RepeaterChain-v0:
  policy: MlpPolicy
  n_timesteps: 200000
  n_envs: 64
  env_kwargs: {continuing: true}
  normalize: true
  n_steps: 32
  batch_size: 512
  n_epochs: 4
  gamma: 0.9
  gae_lambda: 0.5
  learning_rate: lin_2e-3
