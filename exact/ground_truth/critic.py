"""`values`: what a policy's critic should learn."""

from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from repeater_gym.agents.agent import Agent
from repeater_gym.agents.intake.dispatch import as_agent
from repeater_gym.chain import Chain, checked_chain, flag_count
from repeater_gym.env import Setup
from repeater_gym.exact import memory
from repeater_gym.exact.building.transitions import Rows, reward_by_age, stacked
from repeater_gym.exact.ground_truth.long_run import PolicyEvaluation, long_run_shares
from repeater_gym.exact.ground_truth.states import StateRows, StateSpace
from repeater_gym.exact.scoring.asking import BYTES_AN_ENTRY, Asker, Budget
from repeater_gym.exact.solving.lookup import action_table, table_policy
from repeater_gym.exact.solving.markov import chained
from repeater_gym.exact.solving.search import Search
from repeater_gym.exact.solving.solver import optimum_of
from repeater_gym.slot import observations
from repeater_gym.support import checks
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import core_count, spans

_LEAST_GAMMA = 1e-12  # for the search, which needs a positive gain


@dataclass(frozen=True, eq=False)
class ValueFunctions(StateRows):
    """What `values` returns, for S states and A Discrete actions.

    It also has `chain`, `continuing`, `observation`, `observations` and `index(obs)`.

    Attributes:
        gamma: The discount.
        v: The value of each state.
        assumptions: What had to be taken on trust about the policy, as sentences.
    """

    gamma: float
    v: np.ndarray = field(repr=False)
    assumptions: tuple[str, ...] = field(repr=False)
    _space: StateSpace = field(repr=False)
    _whole: Rows = field(repr=False)
    _worth: np.ndarray = field(repr=False)  # of a step that ends in each slot state or delivery

    @cached_property
    def q(self) -> np.ndarray:
        """The value of each action, if the policy acts from then on. Its shape is (S, A)."""
        shape, done = (len(self.v), 2 ** flag_count(self.chain)), 0
        what = f"q, with {shape[0]:,} states × {shape[1]:,} actions,"
        memory.require(self.chain, 8 * shape[0] * shape[1], what)
        q = np.empty(shape)
        with Progress() as bar:
            for rows, row in self._space.every_action(self._keys):
                q[done : done + len(row)] = rows.sums(self._worth[rows.to])[row]
                bar.update("Valuing the actions", (done := done + len(row)) / len(q))
        return q

    @cached_property
    def visits(self) -> np.ndarray:
        """The long-run share of the policy's steps in each state. It is not discounted."""
        generate = self._space.generate
        arrivals = long_run_shares(self._whole)[generate.owners()] * generate.probability
        return np.bincount(generate.to, arrivals, len(self.v))


def values(
    chain: Chain,
    policy: Any = None,
    *,
    gamma: float = 1.0,
    continuing: bool | None = None,
    action_mode: str | None = None,
    observation: str | None = None,
    deterministic: bool = True,
    progress: bool | None = None,
) -> ValueFunctions:
    """A policy's exact state values and action values, under the environment's rewards.

    Args:
        chain: The chain.
        policy: Any that `evaluate` takes, or `None` for the best one for this `gamma`. It is
            asked about every state, also those that it never reaches.
        gamma: The discount, from 0 to 1. With 1, episodic values are minus the slots to delivery,
            and continuing ones are differential, with a mean of 0 under `visits`.
        continuing: As for the environment: by default, only for secret key.
        action_mode: The actions that a callable gives. The columns of `q` are always Discrete.
        observation: The kind that a callable takes, and that `observations` has.
        deterministic: Whether a model acts greedily, or by its own distribution.
        progress: Whether long work shows a bar on stderr. By default, on a terminal.

    Raises:
        TooLargeError: The chain's states cannot fit in memory.
    """
    budget = Budget(checked_chain(chain))
    memory.require(
        chain, BYTES_AN_ENTRY * budget.states, f"its {budget.states:.2g} decision states"
    )
    gamma = checks.within("gamma", gamma, -5e-324, 1, "a discount from 0 to 1, such as 0.99")
    kind = _kind_for(chain, policy) if observation is None else observation
    setup = Setup(chain, continuing=continuing, observation=kind)
    with Progress(progress) as bar:
        if policy is None:
            agent = _best_agent(chain, gamma, bar)
        else:
            agent = as_agent(chain, policy, action_mode, observation, deterministic)
        space = StateSpace.of(chain)
        finish = _followed(space, Asker(chain, agent, budget), bar)
        whole = chained(space.generate, finish)
        evaluation = PolicyEvaluation(chain, whole, gamma, partial(bar.update, "Evaluating"))
        step, worth = evaluation.continuing() if setup.continuing else evaluation.episodic()
    worth += step
    found = ValueFunctions(
        chain, setup.continuing, setup.observation, space.decisions, gamma,
        finish.sums(worth[finish.to]), agent.assumptions, space, whole, worth,
    )  # fmt: skip
    if setup.continuing and gamma == 1:
        met = found.visits > 0
        mean = found.visits[met] @ found.v[met]
        found.v[:] -= mean
        worth -= mean
    return found


def _kind_for(chain: Chain, policy: Any) -> str:
    """A model's own kind of observation, so that its critic takes `observations` as they are."""
    low = getattr(getattr(policy, "observation_space", None), "low", np.empty(0))
    return observations.kind_of(chain, low)


def _best_agent(chain: Chain, gamma: float, bar: Progress) -> Agent:
    if gamma == 1:
        with bar.stage("The optimum"):
            return optimum_of(chain).policy.agent
    # The episodic task has the same best policy: in both, it maximizes the mean of gamma^T.
    search = Search(chain, core_count(), bar, max(gamma, _LEAST_GAMMA))
    bounds = search.optimize(reward_by_age(chain), False, partial(bar.update, "Solving"))
    bounds.rate(search.iterate.gain)  # refuses bounds that did not close
    bunched, decisions = search.structure.shape.bunched, search.structure.states.decisions
    return table_policy(chain, action_table(chain, bunched, decisions, search.actions())).agent


def _followed(space: StateSpace, asker: Asker, bar: Progress) -> Rows:
    """The policy's transitions from every decision state to slot states and deliveries."""
    parts = []
    for low, high in spans(len(space.decisions), asker.batch):
        parts.append(space.numbered(asker.follow(space.decisions[low:high])[1]))
        bar.update("Following the policy", high / len(space.decisions))
    asker.check_repeatable(space.decisions)
    return stacked(parts)
