"""A second reading of the rules, in plain Python. It shares no code with the package.

A state is a sorted tuple of (left, right, age). A distribution is a dict from states to chances.
"""

import math
from collections import defaultdict
from itertools import combinations

import numpy as np
from scipy import optimize, sparse

DELIVERED = "delivered"


def each(value, count):
    return list(value) if isinstance(value, tuple) else [value] * count


def subsets(items):
    return [set(some) for size in range(len(items) + 1) for some in combinations(items, size)]


def ready(links):
    return sorted({left for left, _, _ in links} & {right for _, right, _ in links})


def pace(chain, left, right):
    return 1 if chain.ageing is None else chain.ageing[left] + chain.ageing[right]


def open_slot(chain, links):
    """Steps 1 and 2."""
    if chain.cutoff is not None:
        links = [(left, right, age + pace(chain, left, right)) for left, right, age in links]
    p = each(chain.p, chain.n - 1)
    free = [k for k in range(chain.n - 1) if all(a != k and b != k + 1 for a, b, _ in links)]
    after = {}
    for made in subsets(free):
        chance = np.prod([p[k] if k in made else 1 - p[k] for k in free])
        if chance > 0:
            after[tuple(sorted([*links, *((k, k + 1, 0) for k in made)]))] = chance
    return after


def age_of(chain, run):
    return {"max": max, "sum": sum}[chain.swap_age](age for _, _, age in run)


def close_slot(chain, links, action, ages=False):
    """Steps 3 and 4, for a Discrete action. Every swap gets a coin of its own.

    With `ages`, a delivery is `(DELIVERED, its age)`.
    """
    n, p_s = chain.n, each(chain.p_s, chain.n - 2)
    swapping = [node for node in ready(links) if action >> (node - 1) & 1]
    runs = []
    for link in links:
        run = next((run for run in runs if run[-1][1] == link[0] and link[0] in swapping), None)
        if run:
            run.append(link)
        else:
            runs.append([link])
    after = defaultdict(float)
    for worked in subsets(swapping):
        chance = np.prod([p_s[k - 1] if k in worked else 1 - p_s[k - 1] for k in swapping])
        whole = [run for run in runs if all(link[0] in worked for link in run[1:])]
        whole = [run for run in whole if chain.cutoff is None or age_of(chain, run) <= chain.cutoff]
        if spanning := [run for run in whole if run[0][0] == 0 and run[-1][1] == n - 1]:
            after[(DELIVERED, age_of(chain, spanning[0])) if ages else DELIVERED] += chance
            continue
        kept = [run for run in whole if len(run) > 1 or not action >> (n - 2 + run[0][0]) & 1]
        new = [(run[0][0], run[-1][1], age_of(chain, run)) for run in kept]
        limit = math.inf if chain.cutoff is None else chain.cutoff
        young = [(a, b, age) for a, b, age in new if age + pace(chain, a, b) <= limit]
        after[tuple(sorted(young))] += chance
    return {state: chance for state, chance in after.items() if chance > 0}


def step(chain, links, action):
    """What `env.step` may lead to."""
    after = defaultdict(float)
    for slot, chance in close_slot(chain, links, action).items():
        for state, also in ({slot: 1} if slot == DELIVERED else open_slot(chain, slot)).items():
            after[state] += chance * also
    return after


def actions(chain, links):
    flags = [node - 1 for node in ready(links)]
    if chain.discard:
        flags += [chain.n - 2 + left for left, _, _ in links]
    return [sum(1 << flag for flag in some) for some in subsets(flags)]


def swap_asap(links):
    return sum(1 << (node - 1) for node in ready(links))


def decision_states(chain):
    seen, queue = set(), list(open_slot(chain, ()))
    while queue:
        if (links := queue.pop()) not in seen and links != DELIVERED:
            seen.add(links)
            for action in actions(chain, links):
                queue += step(chain, links, action)
    return sorted(seen)


def times(chain, states, policy):
    """Slots to delivery from each decision state, by one dense solve. The policy must deliver."""
    index = {links: i for i, links in enumerate(states)}
    matrix = np.eye(len(states))
    for links in states:
        for state, chance in step(chain, links, policy(links)).items():
            if state != DELIVERED:
                matrix[index[links], index[state]] -= chance
    return dict(zip(states, np.linalg.solve(matrix, np.ones(len(states))), strict=True))


def from_empty(chain, time):
    return sum(chance * time[links] for links, chance in open_slot(chain, ()).items())


def action_time(chain, time, links, action):
    return 1 + sum(
        chance * time.get(state, 0) for state, chance in step(chain, links, action).items()
    )


def optimal_times(chain):
    """Textbook policy iteration."""
    states = decision_states(chain)
    policy = {links: swap_asap(links) for links in states}
    while True:
        time, before = times(chain, states, policy.get), dict(policy)
        for links in states:
            best, action = min(
                (action_time(chain, time, links, a), a) for a in actions(chain, links)
            )
            if best < time[links] * (1 - 1e-11):
                policy[links] = action
        if policy == before:
            return time


def fidelity(chain, age, f_new, tau):
    werner = ((4 * f_new - 1) / 3) ** (chain.n - 1) * math.exp(-age / tau)
    return (1 + 3 * werner) / 4


def secret_bits(fidelity):
    error = 2 * (1 - fidelity) / 3
    return max(0, 1 + 2 * sum(x * math.log2(x) for x in (error, 1 - error) if x))


def best_rate(chain, pay, policy=None):
    """The most that a slot can earn, if a delivery earns `pay(its age)`, by a linear program.

    Its unknowns are the shares of the slots in which each state meets each action, or `policy`'s.
    """
    states = decision_states(chain)
    index = {links: i for i, links in enumerate(states)}
    choices = [(s, a) for s in states for a in ([policy(s)] if policy else actions(chain, s))]
    balance, earned = sparse.lil_array((len(states) + 1, len(choices))), np.zeros(len(choices))
    for j, (links, action) in enumerate(choices):
        balance[index[links], j] = balance[-1, j] = 1
        for slot, chance in close_slot(chain, links, action, ages=True).items():
            if DELIVERED in slot:
                earned[j], slot = earned[j] + chance * pay(slot[1]), ()
            for state, also in open_slot(chain, slot).items():
                balance[index[state], j] -= chance * also
    exactly = dict.fromkeys(("primal_feasibility_tolerance", "dual_feasibility_tolerance"), 1e-10)
    wanted = [0] * len(states) + [1]
    return -optimize.linprog(-earned, A_eq=balance, b_eq=wanted, options=exactly).fun
