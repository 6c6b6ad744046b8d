from functools import cache

import gymnasium as gym
import numpy as np
import plain
import pytest
from hypothesis import given, settings
from pytest import approx
from strategies import ageing_chains, chains

from repeater_gym import TASKS, Chain, exact


def test_the_figures_of_an_independent_program():
    """Backward induction over listed states, written apart from this package."""
    best = exact.solve_deadline(Chain(), 8)
    assert best.probabilities[[2, 7]] == approx([0.32984, 0.66691], abs=5e-6)
    assert (best.probability, best.error_bound < 1e-12) == (best.probabilities[-1], True)


@settings(max_examples=25)
@given(chains(range(2, 5)) | ageing_chains(range(2, 5), (2, 3)))
def test_it_is_plain_backward_induction_and_its_policy_reaches_that(chain):
    best, env = exact.solve_deadline(chain, 4), gym.make("RepeaterChain-v0", chain=chain).unwrapped

    def own(links, left):
        return [best.policy(env.reset(options={"links": links})[0], left)]

    @cache
    def within(links, left, choices):
        if links == plain.DELIVERED or not left:
            return float(links == plain.DELIVERED)
        steps = (plain.step(chain, links, action) for action in choices(links, left))
        return max(sum(x * within(s, left - 1, choices) for s, x in one.items()) for one in steps)

    for choices in (own, lambda links, _: plain.actions(chain, links)):
        first = plain.open_slot(chain, ()).items()
        found = [sum(x * within(s, k, choices) for s, x in first) for k in range(1, 5)]
        assert best.probabilities == approx(found, abs=1e-12)


def test_the_last_slot_swaps_where_an_earlier_one_waits():
    best = exact.solve_deadline(Chain(), 8)
    obs = gym.make("RepeaterChain-v0", p=1).reset(seed=0)[0]
    assert best.policy(np.stack([obs, obs]), [1, 8]).tolist() == [0b111, 0b101]
    with pytest.raises(ValueError, match="slots_left is 9"):
        best.policy(obs, 9)


def test_what_it_cannot_do_is_refused():
    with pytest.raises(exact.TooLargeError, match=r"needs as many tables.*Give at most"):
        exact.solve_deadline(TASKS["middling-8"].chain, 10**7)
    with pytest.raises(ValueError, match="objective"):
        exact.solve_deadline(TASKS["key-4"].chain, 3)


def test_the_command_compares_it_with_the_least_mean_and_takes_seconds(cli):
    found = cli("solve --deadline 3 --json").json
    assert found["probability"] == approx(0.32984, abs=5e-6)
    assert found["least_mean"]["probability"] == approx(0.27423, abs=5e-6)
    assert cli("solve --deadline 3.5ms --slot 1ms --json").json["deadline"] == 3
    assert "slot" in cli("solve --deadline 3ms").err
