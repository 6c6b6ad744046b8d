"""Summed ages, fidelity, secret key and the frontier."""

import csv
import math
import pickle
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import gymnasium as gym
import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from strategies import key_chains

from repeater_gym import Chain, SecretKey, exact, policies

DATA = Path(__file__).parents[1] / "data"
KEY = Chain.for_key(4, 0.2, 0.5, f_new=0.99, tau=50)

with (DATA / "reference-summed.csv").open() as file:
    ROWS = list(csv.DictReader(file))


def ours(row):
    p, p_s = ([float(x) for x in row[name].split()] for name in ("p", "p_s"))
    chain = Chain(int(row["n"]), p, p_s, int(row["cutoff"]), row["discard"] == "1", "sum")
    noise = {name: float(row[name]) for name in ("f_new", "tau") if row[name]}
    key = partial(Chain.for_key, chain.n, p, p_s, **noise)
    match row["quantity"]:
        case "optimal time":
            return [exact.solve(chain, method).delivery_time for method in ("value", "policy")]
        case "swap-asap time":
            return [exact.evaluate(chain, "swap-asap").delivery_time]
        case "optimal key rate":
            assert key().cutoff == chain.cutoff
            return [exact.solve(key(), method).rate for method in ("value", "policy")]
        case "optimal pooled key rate":
            return [exact.frontier(chain, **noise).best_key.key_rate]
        case "swap-asap key rate at its best cutoff":
            best = exact.best_swap_asap(key())
            assert best.chain.cutoff == chain.cutoff
            return [best.rate]
        case "swap-asap mean fidelity":
            return [exact.evaluate(chain, "swap-asap").fidelity(**noise)]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: " ".join(list(row.values())[:6]))
def test_reference_value(row):
    for found in ours(row):
        assert found == approx(float(row["value"]), rel=2e-9)


def fidelity_of(chain):
    return partial(plain.fidelity, chain, f_new=chain.objective.f_new, tau=chain.objective.tau)


def key_of(chain):
    return lambda age: plain.secret_bits(fidelity_of(chain)(age))


@given(key_chains())
@settings(max_examples=20)
def test_the_best_key_rate_is_that_of_a_linear_program_on_the_plain_rules(chain):
    truth = plain.best_rate(chain, key_of(chain))
    for method in ("value", "policy"):
        best = exact.solve(chain, method)
        own = exact.evaluate(chain, best.policy)
        assert (best.rate, own.rate) == approx((truth, truth), rel=1e-7)
        assert best.rate_bound <= 1e-9 * best.rate
        assert best.delivery_time == approx(own.delivery_time, rel=2e-9)


@given(key_chains(n=range(3, 5)))
@settings(max_examples=15)
def test_a_policys_key_fidelity_and_mistakes_are_those_of_the_plain_rules(chain):
    chain = replace(chain, p=np.minimum(chain.p, 0.9))  # so that there is one class of states
    key, deliveries, fidelities = (
        plain.best_rate(chain, reward, plain.swap_asap)
        for reward in (key_of(chain), lambda age: 1, fidelity_of(chain))
    )
    score = exact.score(chain, "swap-asap")
    assert (score.rate, score.evaluation.fidelity()) == approx((key, fidelities / deliveries))
    assert score.gap == approx(score.optimal_rate / key - 1, abs=1e-6)
    lost = score.delivery_time * (1 - score.rate / score.optimal_rate)
    assert sum(one.cost for one in score.mistakes) == approx(lost, abs=1e-7 * score.delivery_time)


@given(key_chains(n=range(3, 5), cutoff=(1, 2, 3)), st.floats(0, 1))
@settings(max_examples=12)
def test_the_frontier_holds_the_best_policy_for_any_trade(chain, share):
    fidelity, points = fidelity_of(chain), exact.frontier(chain).points
    floor = share * fidelity(0) + (1 - share) * fidelity(chain.cutoff)
    truth = plain.best_rate(chain, lambda age: fidelity(age) - floor)
    found = max(point.rate * (point.fidelity - floor) for point in points)
    assert truth - 1e-4 * points[0].rate <= found <= truth + 1e-9
    assert points[0].rate == approx(exact.solve(replace(chain, objective=None)).rate)
    assert all(a.rate > b.rate and a.fidelity < b.fidelity for a, b in pairwise(points))


def test_each_point_of_the_frontier_is_what_its_policy_gives():
    front = exact.frontier(KEY)
    assert front.best_key in front.points
    assert front.best_key.key_rate < exact.solve(KEY).rate
    assert front.points[-1].fidelity == approx(fidelity_of(KEY)(0))
    for point in front.points[::7]:
        result = exact.evaluate(KEY, point.policy)
        assert (1 / result.delivery_time, result.fidelity()) == approx((point.rate, point.fidelity))
        assert point.key_rate == approx(point.rate * plain.secret_bits(point.fidelity))


def test_no_longer_cutoff_gives_more_key():
    assert exact.solve(replace(KEY, cutoff=KEY.cutoff + 3)).rate == approx(exact.solve(KEY).rate)


def test_a_policy_that_delivers_only_what_gives_no_key_has_an_infinite_gap():
    chain = Chain(3, 1, 1, 4, swap_age="sum", objective=SecretKey(1, 3))
    score = exact.score(chain, policies.from_rule(chain, lambda links: [1] * (links[0][2] == 2)))
    assert (score.delivery_time, score.rate, score.gap) == (approx(3), 0, math.inf)


def test_the_fastest_policy_can_be_asked_for_its_key_but_is_no_optimum_of_key():
    fastest = exact.solve(replace(KEY, objective=None))
    score = exact.score(KEY, fastest.policy)
    assert score.delivery_time == approx(fastest.delivery_time)
    assert score.delivery_time < score.optimal
    assert score.gap > 0.01
    with pytest.raises(ValueError, match="another objective"):
        exact.score(KEY, "swap-asap", optimum=fastest)
    with pytest.raises(ValueError, match="swap_age"):
        exact.evaluate(replace(KEY, objective=None, swap_age="max"), fastest.policy)


def test_losses_take_the_place_of_times(tmp_path):
    links = {"links": [(0, 1, 5), (1, 2, 4), (2, 3, 0)]}
    obs = gym.make("RepeaterChain-v0", chain=KEY).reset(options=links)[0]
    best, fastest = exact.solve(KEY), exact.solve(replace(KEY, objective=None))
    assert best.action_losses(obs)[best.policy(obs)] == approx(0, abs=1e-9)
    assert best.action_losses(obs)[0b11] > 0.01  # to deliver at age 9 earns next to nothing
    times = fastest.action_times(obs)
    assert fastest.action_losses(obs) == approx(times - times.min(), abs=1e-9)
    with pytest.raises(ValueError, match="action_losses"):
        best.action_times(obs)
    best.to_csv(tmp_path / "policy.csv")
    assert (tmp_path / "policy.csv").read_text().splitlines()[0] == "links,swap,drop"


def test_the_matrices_give_the_best_key_rate():
    mdp = exact.mdp(Chain.for_key(3, 0.1, 1, f_new=0.99, tau=50))
    value = np.zeros(len(mdp.slot_states))
    for _ in range(500):
        worth = mdp.reward + mdp.outcomes @ value
        value = mdp.generation @ np.maximum.reduceat(worth, mdp.first_choice[:-1])
        rate, value = value[0], value - value[0]
    assert rate == approx(0.02699858103)  # from the reference values


@pytest.mark.parametrize("chain", [Chain(), Chain(cutoff=None, swap_age="sum")])
def test_a_chain_whose_states_tell_no_fidelity_says_so(chain):
    with pytest.raises(ValueError, match=r"do not tell a fidelity.*simulate"):
        exact.evaluate(chain, "swap-asap").fidelity(f_new=0.99, tau=50)
    with pytest.raises(ValueError, match="do not tell a fidelity"):
        exact.frontier(chain, f_new=0.99, tau=50)


def test_a_key_solution_comes_back_whole(tmp_path):
    best = exact.solve(KEY)
    best.save(tmp_path / "key.npz")
    for loaded in (exact.load(tmp_path / "key.npz"), pickle.loads(pickle.dumps(best))):
        assert repr(loaded) == repr(best)
        assert exact.score(KEY, best.policy, optimum=loaded).mistakes == []


def test_the_committed_file_of_format_2_opens():
    loaded = exact.load(DATA / "solution-format-2.npz")
    assert loaded.chain == Chain.for_key(3, 0.1, 1, f_new=0.99, tau=50)
    assert loaded.rate == approx(0.02699858103)  # from the reference values
    assert exact.score(loaded.chain, loaded.policy).gap == 0


def test_swap_asaps_best_cutoff_is_not_sought_on_a_chain_too_large():
    with pytest.raises(exact.TooLargeError, match="cutoff=100000 "):
        exact.best_swap_asap(Chain.for_key(5, 1e-4, 0.5, f_new=0.99, tau=1e6, cutoff=100_000))
