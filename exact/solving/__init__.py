"""Solving the MDP with a proven bound, and keeping the solution."""
