"""Exact answers: the optimal policy, and the delivery time and gap of any other."""

from repeater_gym.exact.comparison import best_swap_asap
from repeater_gym.exact.frontiers import Frontier, FrontierPoint, frontier
from repeater_gym.exact.grid import sweep
from repeater_gym.exact.matrices import MDP, mdp
from repeater_gym.exact.scoring.evaluation import Evaluation, evaluate
from repeater_gym.exact.scoring.gap import Mistake, Score, score
from repeater_gym.exact.solving.solution import Solution, load
from repeater_gym.exact.solving.solver import solve
from repeater_gym.support.errors import TooLargeError

__all__ = [
    "MDP",
    "Evaluation",
    "Frontier",
    "FrontierPoint",
    "Mistake",
    "Score",
    "Solution",
    "TooLargeError",
    "best_swap_asap",
    "evaluate",
    "frontier",
    "load",
    "mdp",
    "score",
    "solve",
    "sweep",
]
