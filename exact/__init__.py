"""Exact answers: the optimal policy, and the delivery time and gap of any other."""

from ..errors import TooLargeError
from .evaluation import Evaluation, evaluate
from .grid import sweep
from .matrices import MDP, mdp
from .scoring import Mistake, Score, score
from .solution import Solution, load
from .solver import solve

__all__ = [
    "MDP",
    "Evaluation",
    "Mistake",
    "Score",
    "Solution",
    "TooLargeError",
    "evaluate",
    "load",
    "mdp",
    "score",
    "solve",
    "sweep",
]
