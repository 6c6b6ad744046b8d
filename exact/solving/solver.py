"""`solve`: the optimal policy of a chain, for its objective."""

from functools import partial

import numpy as np

from repeater_gym.chain import Chain, checked_chain
from repeater_gym.exact import memory
from repeater_gym.exact.building.listed import listed_mdp
from repeater_gym.exact.building.transitions import delivery_ages, reward_by_age
from repeater_gym.exact.solving.bound import Bound, ListedSearch
from repeater_gym.exact.solving.search import Search
from repeater_gym.exact.solving.solution import Solution
from repeater_gym.support import checks
from repeater_gym.support.progress import Progress
from repeater_gym.support.threads import thread_count

METHODS = ("value", "policy")
SOLVED: memory.Cache[Solution] = memory.Cache(2**28)  # so that `score` need not solve again


def solve(
    chain: Chain, method: str = "value", *, threads: int | None = None, progress: bool | None = None
) -> Solution:
    """The policy with the least delivery time, or the most secret key, with a proven bound.

    With a delay, it is that of a controller that sees everything: a bound for every team.

    Args:
        chain: The chain.
        method: "value" for relative value iteration, in the form of modified policy iteration, or
            "policy" for policy iteration. They agree within their bounds.
        threads: By default, one for each core. The result does not depend on it.
        progress: Whether a long solve shows a bar on stderr. By default, on a terminal.

    Raises:
        TooLargeError: The MDP cannot fit in memory. This is known before anything is built.
    """
    checked_chain(chain, delayed=True)
    method = checks.one_of("method", method, METHODS)
    threads = thread_count(threads)
    with Progress(progress) as bar:
        search: Search | ListedSearch
        if chain.delay:
            search = ListedSearch(chain, mdp := listed_mdp(chain, bar))
            bunched, slots, decisions = False, mdp.slots.keys.copy(), mdp.decisions.keys.copy()
        else:
            search = Search(chain, threads, bar)
            bunched, states = search.structure.shape.bunched, search.structure.states
            slots, decisions = states.slots, states.decisions
        report = partial(bar.update, "Solving")
        bounds = search.optimize(reward_by_age(chain), method == "policy", report)
        gain, key = search.iterate.gain, None
        if chain.objective:
            key = bounds.rate(gain)
            bounds, timed = search.policy_chain().gain(np.ones(delivery_ages(chain)), report)
            gain = timed.gain
        actions = search.actions()
    solution = (Bound if chain.delay else Solution)(
        chain, method, *bounds.delivery_time(gain), bunched,
        slots, search.iterate.bias[: len(slots)], decisions, actions, key,
    )  # fmt: skip
    # The factor allows for the tables that a solution makes when it is first used.
    SOLVED.put(chain, solution, 4096 + 16 * (slots.nbytes + decisions.nbytes))
    return solution


def optimum_of(chain: Chain, threads: int | None = None, progress: bool | None = None) -> Solution:
    """The chain's solution, which is not found again if it was found lately."""
    return SOLVED.get(chain) or solve(chain, threads=threads, progress=progress)


def check_optimum(chain: Chain, optimum: Solution | None) -> None:
    """Refuse an `optimum=` that is not this chain's solution."""
    if optimum is not None and getattr(optimum, "chain", None) != chain:
        theirs = getattr(optimum, "chain", None)
        other = isinstance(theirs, Chain) and theirs.objective != chain.objective
        raise ValueError(
            f"optimum is {f'for {theirs}' if theirs else checks.shown(optimum)}"
            f"{', which is another objective' * other}. "
            f"Give the solution of the chain that is scored: {chain}."
        )
    if optimum is not None and not isinstance(optimum, Solution):
        raise ValueError(
            f"optimum is of the type {type(optimum).__name__}, but a gap is to a proven optimum. "
            "Give what exact.solve returns, or leave it out."
        )
