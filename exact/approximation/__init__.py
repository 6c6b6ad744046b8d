"""Estimates for cutoffs too long to solve, from the same chain on coarser clocks."""
