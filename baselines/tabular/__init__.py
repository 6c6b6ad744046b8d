"""Learning from transition counts, and the agent "table", which has nothing else."""
