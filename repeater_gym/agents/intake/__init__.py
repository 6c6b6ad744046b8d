"""The ways to take in a user's policy: a function, a trained model, a torch module or a team."""
