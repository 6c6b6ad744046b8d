"""A policy's gap to the optimum, and the decisions that it comes from.

By the performance difference lemma (Kakade and Langford, 2002; for average rewards, Cao's
performance difference formula), the gain that a policy loses is the mean, over the states that it
visits, of its actions' regrets under the optimal Q-values. That is why mistakes' costs add up.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from repeater_gym.agents.intake.dispatch import as_agent
from repeater_gym.chain import Chain, checked_chain
from repeater_gym.exact.scoring.asking import links_of_keys
from repeater_gym.exact.scoring.evaluation import Evaluation, evaluation_of
from repeater_gym.exact.solving.gain import TOLERANCE
from repeater_gym.exact.solving.solution import Solution
from repeater_gym.exact.solving.solver import check_optimum, optimum_of
from repeater_gym.slot.links import Links


@dataclass(frozen=True)
class Mistake:
    """An action that loses time.

    Attributes:
        links: The decision state.
        action: The policy's Discrete action there, less the bits that do nothing.
        best_action: An optimal one.
        visits: How often an episode meets this state and takes this action.
        cost: `visits` × the slots that the action loses.
    """

    links: Links
    action: int
    best_action: int
    visits: float
    cost: float


@dataclass(frozen=True, eq=False)
class Score:
    """What `score` returns.

    Attributes:
        delivery_time: The policy's expected delivery time T.
        optimal: That of the optimal policy: with no objective, the least possible one. With a
            delay it is a bound, as `assumptions` says.
        gap: `optimal_rate` / `rate` − 1. With no objective, that is T / optimal − 1.
        evaluation: The whole distribution of T, and its error bound.
    """

    delivery_time: float
    optimal: float
    gap: float
    evaluation: Evaluation = field(repr=False)
    _solution: Solution = field(repr=False)

    @property
    def rate(self) -> float:
        """The policy's gain: secret bits per slot, or with no objective, deliveries per slot."""
        return self.evaluation.rate

    @property
    def optimal_rate(self) -> float:
        return self._solution.rate

    @property
    def assumptions(self) -> tuple[str, ...]:
        """What had to be taken on trust about the policy, as sentences."""
        return self.evaluation.assumptions + self._solution.assumptions

    def __repr__(self) -> str:
        names = ["delivery_time", "optimal", "gap"]
        names += ["rate", "optimal_rate"] * bool(self.evaluation.chain.objective)
        names += ["assumptions"] * bool(self.assumptions)
        return f"Score({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    @cached_property
    def mistakes(self) -> list[Mistake]:
        """Every mistake that the policy makes, worst first.

        Their costs add up to T · (1 − rate / optimal rate): with no objective, to T − optimal.
        """
        reached, best = self.evaluation._reached, self._solution
        arrivals = self.evaluation._visits[reached.generate.owners()] * reached.generate.probability
        met = np.bincount(reached.generate.to, arrivals, len(reached.decisions))
        owners = reached.act.owners()
        visits, keys = met[owners] * reached.act.probability, reached.decisions[owners]
        best_bits = best._best_actions(keys)
        regret = best._mean_values(keys, best_bits) - best._mean_values(keys, reached.bits)
        regret /= best.rate
        wrong = np.flatnonzero((regret > TOLERANCE) & (visits > 0))  # any less is a tie
        wrong = wrong[np.lexsort((-regret[wrong], -visits[wrong] * regret[wrong]))]
        columns = (
            reached.bits[wrong],
            best_bits[wrong],
            visits[wrong],
            visits[wrong] * regret[wrong],
        )
        links = links_of_keys(best.chain, keys[wrong])
        return [*map(Mistake, links, *(column.tolist() for column in columns))]


def score(
    chain: Chain,
    policy: Any,
    *,
    optimum: Solution | None = None,
    action_mode: str | None = None,
    observation: str | None = None,
    deterministic: bool = True,
    progress: bool | None = None,
) -> Score:
    """A policy's exact gap to the optimum. It takes what `evaluate` takes.

    Args:
        optimum: This chain's solution, if you have it. Else the chain is solved, unless it
            was solved lately.
    """
    check_optimum(checked_chain(chain, delayed=True), optimum)
    agent = as_agent(chain, policy, action_mode, observation, deterministic)
    optimum = optimum or optimum_of(chain, progress=progress)
    result = evaluation_of(chain, agent, progress)
    gap = gap_between(result, optimum)
    return Score(result.delivery_time, optimum.delivery_time, gap, result, optimum)


def gap_between(result: Evaluation, optimum: Solution) -> float:
    """The optimal rate over the policy's, less 1: exactly 0 if they agree within their bounds."""
    if abs(result.rate - optimum.rate) <= result.rate_bound + optimum.rate_bound:
        return 0.0
    if not optimum.chain.objective:
        return result.delivery_time / optimum.delivery_time - 1
    return optimum.rate / result.rate - 1 if result.rate else math.inf
