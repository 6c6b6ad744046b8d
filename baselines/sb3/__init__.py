"""What any Stable-Baselines3 model can use: the vector environment's adapter, and callbacks."""
