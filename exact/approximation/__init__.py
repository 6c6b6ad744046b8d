"""Estimates for cutoffs too long to solve, from the same chain with longer time steps."""
