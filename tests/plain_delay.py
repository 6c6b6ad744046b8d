"""A second reading of the rules under a delay, which passes real messages and keeps their history.

It shares no code with the package. A *pair* is what one segment generated: (segment, slots since).
A swap is (node, slots since, left pair, right pair, whether it worked). Its messages go from node
to node, and each node keeps those that have reached it.
"""

from collections import defaultdict
from functools import cache
from typing import NamedTuple

import numpy as np
from plain import DELIVERED, each, subsets
from scipy import sparse
from scipy.sparse.linalg import spsolve

LEFT, RIGHT = -1, 1


class State(NamedTuple):
    held: frozenset = frozenset()  # (node, side, pair)
    swaps: frozenset = frozenset()
    in_flight: frozenset = frozenset()  # (swap, next node, direction, slots to go)
    heard: frozenset = frozenset()  # (node, swap)


def follow(pair, side, swaps):
    """The pairs and the swaps that lie outward from a qubit, as far as `swaps` tell."""
    pairs, used = [pair], []
    near, far = (2, 3) if side == RIGHT else (3, 2)
    while swap := next((one for one in swaps if one[near] == pairs[-1]), None):
        pairs.append(swap[far])
        used.append(swap)
    return pairs, used


def link_of(chain, pair, side, swaps):
    """Its far end and its age, or None if it is lost. A swap turns two clocks into one."""
    pairs, used = follow(pair, side, swaps)
    ages = [age for _, age in pairs]
    age = max(ages) if chain.swap_age == "max" else sum(ages) - sum(swap[1] for swap in used)
    if age <= chain.cutoff and all(swap[4] for swap in used):
        return pairs[-1][0] + (side == RIGHT), age
    return None


def beliefs(chain, state):
    return {
        (node, side): link_of(chain, pair, side, [s for who, s in state.heard if who == node])
        for node, side, pair in state.held
    }


def freed(chain, state, oldest):
    known = beliefs(chain, state)
    kept = {one for one in state.held if (link := known[one[:2]]) and link[1] <= oldest}
    return state._replace(held=frozenset(kept))


def passed_on(chain, state):
    """Messages that have arrived are read, and sent on to the next node."""
    waiting, in_flight, heard = list(state.in_flight), set(), set(state.heard)
    while waiting:
        swap, node, direction, to_go = message = waiting.pop()
        if not 0 <= node < chain.n:
            continue
        if to_go:
            in_flight.add(message)
        else:
            heard.add((node, swap))
            waiting.append((swap, node + direction, direction, chain.delay))
    return state._replace(in_flight=frozenset(in_flight), heard=frozenset(heard))


def tidied(state):
    """Without the swaps that no held qubit leads to, so that there are finitely many states."""
    live = {s for _, side, pair in state.held for s in follow(pair, side, state.swaps)[1]}
    return State(
        state.held,
        frozenset(live),
        frozenset(one for one in state.in_flight if one[0] in live),
        frozenset(one for one in state.heard if one[1] in live),
    )


def free_segments(chain, state):
    taken = {pair[0] for _, _, pair in state.held}
    return [k for k in range(chain.n - 1) if k not in taken]


def opened(chain, state, made):
    """Steps 1 to 3, if these of the free segments generate."""

    def pair(old):
        return old[0], old[1] + 1

    def swap(old):
        return old[0], old[1] + 1, pair(old[2]), pair(old[3]), old[4]

    held = {(node, side, pair(one)) for node, side, one in state.held}
    held |= {end for k in made for end in ((k, RIGHT, (k, 0)), (k + 1, LEFT, (k, 0)))}
    state = State(
        frozenset(held),
        frozenset(map(swap, state.swaps)),
        frozenset((swap(s), node, way, to_go - 1) for s, node, way, to_go in state.in_flight),
        frozenset((node, swap(s)) for node, s in state.heard),
    )
    return tidied(freed(chain, passed_on(chain, state), chain.cutoff))


def ready(state):
    qubits = {one[:2] for one in state.held}
    return sorted(node for node, side in qubits if side == LEFT and (node, RIGHT) in qubits)


def closed(chain, state, swapping, worked):
    """Steps 4 and 5. A delivery is `(DELIVERED, its age)`."""
    pairs = {one[:2]: one[2] for one in state.held}
    new = {(k, 0, pairs[k, LEFT], pairs[k, RIGHT], k in worked) for k in swapping}
    sent = {(swap, swap[0] + way, way, chain.delay) for swap in new for way in (LEFT, RIGHT)}
    held = frozenset(one for one in state.held if one[0] not in swapping)
    state = passed_on(chain, State(held, state.swaps | new, state.in_flight | sent, state.heard))
    if (0, RIGHT) in pairs and (chain.n - 1, LEFT) in pairs:
        link = link_of(chain, pairs[0, RIGHT], RIGHT, state.swaps)
        last = follow(pairs[0, RIGHT], RIGHT, state.swaps)[0][-1]
        if link and last == pairs[chain.n - 1, LEFT]:
            return DELIVERED, link[1]
    return tidied(freed(chain, state, chain.cutoff - 1))


def _trials(items, probabilities):
    for some in subsets(items):
        yield (
            some,
            np.prod([probabilities[k] if k in some else 1 - probabilities[k] for k in items]),
        )


@cache
def open_slot(chain, state):
    p = each(chain.p, chain.n - 1)
    return [(opened(chain, state, made), x) for made, x in _trials(free_segments(chain, state), p)]


def step(chain, state, swapping):
    """The next decision states, by probability. What is missing is that of a delivery."""
    after = defaultdict(float)
    for worked, chance in _trials(swapping, [None, *each(chain.p_s, chain.n - 2)]):
        if (slot := closed(chain, state, swapping, worked))[0] != DELIVERED:
            for later, also in open_slot(chain, slot):
                after[later] += chance * also
    return after


def least_time(chain, choices):
    """By policy iteration, if `choices(state)` lists the sets of nodes that may swap there."""
    states = list(dict(open_slot(chain, State())))
    index, rows = {state: i for i, state in enumerate(states)}, []
    for state in states:
        rows.append([step(chain, state, list(some)) for some in choices(state)])
        for later in (later for row in rows[-1] for later in row if later not in index):
            index[later] = len(states)
            states.append(later)
    rows = [[{index[s]: x for s, x in row.items()} for row in own] for own in rows]
    policy, before = [own[-1] for own in rows], None
    while policy != before:
        i, j, x = zip(
            *((i, j, x) for i, row in enumerate(policy) for j, x in row.items()), strict=True
        )
        matrix = sparse.eye_array(len(rows)) - sparse.csc_array((x, (i, j)), (len(rows),) * 2)
        time, before = spsolve(matrix.tocsc(), np.ones(len(rows))), list(policy)
        for i, own in enumerate(rows):
            for row in own:
                if 1 + sum(x * time[j] for j, x in row.items()) < time[i] - 1e-10:
                    policy[i] = row
    return sum(x * time[index[state]] for state, x in open_slot(chain, State()))


def team_time(chain, swaps):
    """`swaps(node, left, right)` gets the two links that it believes in, as (far end, age)."""

    def choices(state):
        known = beliefs(chain, state)
        return [[k for k in ready(state) if swaps(k, known[k, LEFT], known[k, RIGHT])]]

    return least_time(chain, choices)


def bound(chain):
    return least_time(chain, lambda state: subsets(ready(state)))
