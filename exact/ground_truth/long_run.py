"""A policy's values in every slot state, also those that it never reaches or never leaves.

Each function takes the `Rows` of its Markov chain, and puts to `MarkovChain` a problem that has a
positive gain and one recurrent class. For that it may use one more kind of end than the deliveries:
a *stop*, which stands for the discount (see `solving.discount`), or for a state that is left out.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from repeater_gym.chain import Chain
from repeater_gym.exact.building.transitions import DELIVERED, Rows, delivery_ages, reward_by_age
from repeater_gym.exact.scoring.paths import closed_classes, leads_to
from repeater_gym.exact.solving.discount import with_stops
from repeater_gym.exact.solving.gain import rounding
from repeater_gym.exact.solving.markov import MarkovChain


@dataclass(frozen=True, eq=False)
class PolicyEvaluation:
    """Finds what a step's outcomes are worth: an entry for each slot state, and for each delivery.

    A state's value is the mean of those over its outcomes, plus a constant for the step.
    """

    chain: Chain
    rows: Rows
    gamma: float
    report: Callable[[float], None]

    def episodic(self) -> tuple[float, np.ndarray]:
        """The constant and the worths, for a reward of −1 a step."""
        rows, ages = self._discounted(), delivery_ages(self.chain)
        doomed = _may_never_end(rows)
        gain, bias = self._solved(rows, doomed, np.ones(ages), 1)
        slots = np.where(doomed, np.inf, (1 - bias) / gain)  # to a delivery or a stop
        return -1.0, np.append(-self.gamma * slots, np.zeros(ages))

    def continuing(self) -> tuple[float, np.ndarray]:
        """The same for rewards by delivery. With gamma 1, they are relative to the empty chain."""
        rows, reward = self._discounted(), reward_by_age(self.chain)
        earns = leads_to(rows, ends=np.append(reward > 0, False))
        if earns[0]:  # to which any delivery leads
            earns = leads_to(rows, ends=np.append(np.ones(len(reward), bool), False))
        doomed = _may_never_end(rows)
        if self.gamma == 1 and earns[0] and not doomed[0]:
            gain, bias = self._solved(rows, doomed, reward, 0)
            worth = np.where(doomed, -np.inf, bias)
        else:
            gain, worth = 0.0, self._total_reward(rows, ~earns, reward)
        return -gain, np.append(worth, reward[::-1] + worth[0])

    def _total_reward(self, rows: Rows, barren: np.ndarray, reward: np.ndarray) -> np.ndarray:
        """All that is earned before a stop or a `barren` state, where one of those is sure to come.

        Let it be W from the empty chain. A reward of −W for a stop then makes the gain 0, and the
        bias the difference from W. Both are linear in the rewards, so two solves give W.
        """
        gain, bias = self._solved(rows, barren, reward, 1)
        stops, stop_bias = self._solved(rows, barren, 0 * reward, 1)
        total = bias - gain / stops * stop_bias + gain / stops - 1
        return total.clip(0) * ~barren

    def _discounted(self) -> Rows:
        scaled = self.rows._replace(probability=self.gamma * self.rows.probability)
        return with_stops(scaled, self.gamma, DELIVERED - delivery_ages(self.chain))

    def _solved(
        self, rows: Rows, left_out: np.ndarray, reward: np.ndarray, stop_reward: float
    ) -> tuple[float, np.ndarray]:
        """The gain and the slot states' bias, if those that are `left_out` stop at once."""
        if left_out.any():
            stops = left_out.repeat(np.diff(rows.start))
            rows = rows._replace(to=np.where(stops, np.int32(DELIVERED - len(reward)), rows.to))
        markov = MarkovChain(rows, rounding(self.chain))
        bounds, iterate = markov.gain(np.append(reward, stop_reward), self.report)
        return bounds.rate(iterate.gain)[0], iterate.bias[: markov.count]


def _may_never_end(rows: Rows) -> np.ndarray:
    return leads_to(rows, states=~leads_to(rows, ends=True))


def long_run_shares(rows: Rows) -> np.ndarray:
    """The share of slots that begin in each state, for a chain that starts empty.

    It is cut into cycles, each of which ends at the first state of a closed class. If the empty
    chain is in none, each class counts by the probability that the chain ends up in it.
    """
    rows = rows._replace(to=rows.to.clip(0))  # a delivery leads to the empty chain
    first = np.eye(1, len(rows.start) - 1, dtype=bool)[0]
    classes = np.zeros(len(first), int) if leads_to(rows, first).all() else closed_classes(rows)
    first[:], numbers = False, np.unique(classes, return_index=True)
    first[numbers[1][numbers[0] >= 0]] = True
    cycles = rows._replace(to=np.where(first[rows.to], np.int32(DELIVERED), rows.to))
    visits = MarkovChain(cycles, 0).visits()
    if first[0]:
        return visits / visits.sum()
    entered = np.bincount(rows.to, visits[rows.owners()] * rows.probability, len(first))[first]
    # No class leads back to the empty chain, so its row is free to start the cycles.
    rest, firsts = rows.start[1], np.flatnonzero(first)
    cycles = Rows(
        np.append(0, rows.start[1:] - rest + len(firsts)),
        np.concatenate([firsts, cycles.to[rest:]], dtype=np.int32),
        np.append(entered, rows.probability[rest:]),
    )
    visits = MarkovChain(cycles, 0).visits() * (classes >= 0)
    in_class = np.bincount(classes + 1, visits)
    scale = np.zeros(len(in_class))
    scale[classes[firsts] + 1] = entered / in_class[classes[firsts] + 1].clip(1e-300)
    return visits * scale[classes + 1]
