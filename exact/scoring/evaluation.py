"""The exact delivery time of any policy."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from repeater_gym.agents.agent import Agent
from repeater_gym.agents.intake.dispatch import as_agent
from repeater_gym.chain import Chain, ages_are_summed, delivered_state, noise_for
from repeater_gym.exact.building.transitions import DELIVERED, Rows, delivery_ages, reward_by_age
from repeater_gym.exact.scoring import distribution
from repeater_gym.exact.scoring.paths import closed_classes, leads_to
from repeater_gym.exact.scoring.reach import Reached, explore
from repeater_gym.exact.solving.gain import rate_of, rounding
from repeater_gym.exact.solving.markov import MarkovChain
from repeater_gym.fidelity import Noise
from repeater_gym.support import checks
from repeater_gym.support.progress import Progress

MAX_PMF_SLOTS = 10**8


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` returns: the delivery time T of a policy, as a random variable.

    Attributes:
        chain: The chain.
        delivery_time: The mean of T, in slots: `inf` if the policy may never deliver.
        error_bound: A proven bound on its absolute error.
        assumptions: What had to be taken on trust about the policy, as sentences.
    """

    chain: Chain
    delivery_time: float
    error_bound: float
    _reached: Reached = field(repr=False)
    _markov: MarkovChain = field(repr=False)
    _values: np.ndarray = field(repr=False)  # the bias h(s) = 1 − T(s)/T, and 1 for a delivery
    _trapped: np.ndarray = field(repr=False)  # the states of closed classes that never deliver
    assumptions: tuple[str, ...] = field(default=(), repr=False)

    @property
    def rate(self) -> float:
        """The gain: secret bits per slot, or with no objective, deliveries per slot."""
        return self._rate[0]

    @property
    def rate_bound(self) -> float:
        """A proven bound on the absolute error of `rate`."""
        return self._rate[1]

    def fidelity(
        self, *, f_new: float | None = None, tau: float | None = None, noise: Noise | None = None
    ) -> float:
        """The exact mean fidelity of what is delivered, on a chain with summed ages and a cutoff.

        It takes `f_new` and `tau`, or else `noise`. By default they are the chain's objective's.
        """
        chain = self.chain
        state = delivered_state(chain, noise_for(chain, f_new, tau, noise))
        if not (
            ages_are_summed(chain) or chain.cutoff == 0 or chain.n == 2 or state.tau == math.inf
        ):
            lack = "no cutoff" if chain.cutoff is None else "the paper's ages"
            raise ValueError(
                f"The chain has {lack}, "
                'so its states do not tell a fidelity. Give swap_age="sum" and a cutoff, or '
                "estimate it with simulate(chain, policy, f_new=..., tau=...).fidelities."
            )
        rows = self._markov.rows
        if not len(ends := np.flatnonzero(rows.to < 0)):
            raise ValueError("The policy never delivers, so nothing has a fidelity.")
        probabilities = self._visits[rows.owners()[ends]] * rows.probability[ends]
        fidelities = state.fidelity(DELIVERED - rows.to[ends])
        return float(probabilities @ fidelities / probabilities.sum())

    @cached_property
    def _rate(self) -> tuple[float, float]:
        if not self.chain.objective or self.delivery_time == math.inf:
            return rate_of(self.delivery_time, self.error_bound)
        reward, to = reward_by_age(self.chain), self._markov.rows.to
        if not reward[DELIVERED - to[to < 0]].any():
            return 0.0, 0.0
        bounds, iterate = self._markov.gain(reward, lambda share: None)
        return bounds.rate(iterate.gain)

    @cached_property
    def std(self) -> float:
        """The standard deviation of T."""
        if self.delivery_time == math.inf:
            return math.inf
        # The variance is the sum of the squared temporal-difference errors, which are martingale
        # increments. Unlike in E[T²] − E[T]², nothing large cancels.
        rows = self._markov.rows
        td_error = self._values[rows.owners()] - self._values[rows.to] + 1 / self.delivery_time
        return self.delivery_time * math.sqrt(self._visits @ rows.sums(td_error**2))

    def pmf(self, slots: int) -> np.ndarray:
        """`pmf(k)[i]` is P(T = i + 1), for the first k slots."""
        slots = checks.whole("slots", slots, 0, MAX_PMF_SLOTS, "For the far tail, use `quantile`.")
        return distribution.pmf(self._markov.rows, slots)

    def quantile(self, q: float) -> float:
        """The least whole t with P(T ≤ t) ≥ q, or `inf` if there is none."""
        q = checks.within(
            "q", q, 0, math.nextafter(1, 0), "a probability between 0 and 1, such as 0.99"
        )
        with Progress() as bar:
            return distribution.quantile(
                self._markov, q, partial(bar.update, "Following the slots")
            )

    @cached_property
    def _visits(self) -> np.ndarray:
        """How often an episode begins a slot in each slot state."""
        if not self._trapped.any():
            return self._markov.visits()
        # Let a closed class end the episode as a delivery does. The visits before it are the same.
        rows = self._markov.rows
        ended = rows._replace(to=np.where(self._trapped[rows.owners()], DELIVERED, rows.to))
        return np.where(self._trapped, np.inf, MarkovChain(ended, 0).visits())


def evaluate(
    chain: Chain,
    policy: Any,
    *,
    action_mode: str | None = None,
    observation: str | None = None,
    deterministic: bool = True,
    progress: bool | None = None,
) -> Evaluation:
    """The exact distribution of a policy's delivery time, with no sampling.

    Args:
        chain: The chain.
        policy: A name, a callable from an observation to an action, one from `policies`, a
            Stable-Baselines3 model, or a solution's policy.
        action_mode: The actions that a callable gives. A model's are read off its spaces.
        observation: The observations that a callable takes. Likewise.
        deterministic: Whether a model acts greedily, or by its own distribution.
        progress: Whether long work shows a bar on stderr. By default, on a terminal.

    Raises:
        TooLargeError: The states that the policy reaches cannot fit in memory.
    """
    agent = as_agent(chain, policy, action_mode, observation, deterministic)
    return evaluation_of(chain, agent, progress)


def evaluation_of(chain: Chain, agent: Agent, progress: bool | None) -> Evaluation:
    with Progress(progress) as bar:
        reached = explore(chain, agent, bar)
        markov, trapped = MarkovChain(reached.whole, rounding(chain)), _trapped(reached.whole)
        time, bound, values = math.inf, 0.0, np.empty(0)
        if not trapped.any():
            report = partial(bar.update, "Evaluating")
            bounds, iterate = markov.gain(np.ones(delivery_ages(chain)), report)
            (time, bound), values = bounds.delivery_time(iterate.gain), iterate.bias
    return Evaluation(chain, time, bound, reached, markov, values, trapped, agent.assumptions)


def _trapped(rows: Rows) -> np.ndarray:
    """The states of closed classes: once in one, the chain stays there and never delivers."""
    stuck = ~leads_to(rows, ends=True)
    return closed_classes(rows) >= 0 if stuck.any() else stuck
