"""The benchmark: its runs, how a run is scored, and its results.

Nothing here imports torch until a baseline is asked for.
"""
