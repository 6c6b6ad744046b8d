import math
import pickle
import random

import numpy as np
import pytest
from pytest import approx

from repeater_gym import Chain, exact, simulate

KEY = Chain.for_key(4, 0.3, 0.8, f_new=0.99, tau=40)


def plain_deliveries(n, p, p_s, cutoff, f_new, tau, count):
    """Swap-asap with summed ages. Each link carries its own Werner parameter."""
    draw, links, slots = random.Random(0).random, {}, 0
    while count:
        slots += 1
        links = {a: (b, age + 1, w * math.exp(-1 / tau)) for a, (b, age, w) in links.items()}
        for k in range(n - 1):
            if k not in links and all(b != k + 1 for b, _, _ in links.values()) and draw() < p:
                links[k] = (k + 1, 0, (4 * f_new - 1) / 3)
        for a in sorted(links):
            while a in links and links[a][0] in links:
                (_, age, w), (b, other_age, other_w) = links[a], links.pop(links[a][0])
                links[a] = (b, age + other_age if draw() < p_s else math.inf, w * other_w)
        b, age, w = links.get(0, (0, 0, 0))
        if b == n - 1 and age <= cutoff:
            e = (1 - w) / 2
            yield slots, (1 + 3 * w) / 4, max(0, 1 + 2 * math.log2(e**e * (1 - e) ** (1 - e)))
            links, slots, count = {}, 0, count - 1
        links = {a: link for a, link in links.items() if link[1] < cutoff}


@pytest.fixture(scope="module")
def followed():
    return np.array([*plain_deliveries(4, 0.3, 0.8, KEY.cutoff, 0.99, 40, 8000)]).T


def test_a_simulation_that_follows_each_werner_parameter_agrees(followed):
    times, fidelities, bits = followed
    run = simulate(KEY, "swap-asap", 100_000, 0)
    assert run.mean == approx(times.mean(), abs=4 * times.std() / 89)
    assert run.fidelities.mean() == approx(fidelities.mean(), abs=4 * fidelities.std() / 89)
    assert set(run.fidelities.round(12)) == set(fidelities.round(12))
    assert run.rate == approx(bits.sum() / times.sum(), rel=0.05)


def test_it_agrees_with_the_exact_fidelity_and_key_rate(followed):
    times, fidelities, bits = followed
    truth, root = exact.evaluate(KEY, "swap-asap"), math.sqrt(len(times))
    assert truth.fidelity() == approx(fidelities.mean(), abs=4 * fidelities.std() / root)
    spread = (bits - truth.rate * times).std() / times.mean()
    assert truth.rate == approx(bits.sum() / times.sum(), abs=4 * spread / root)


def test_the_rates_interval_covers_the_truth_95_times_in_100():
    truth = exact.evaluate(KEY, "swap-asap").rate
    found = [simulate(KEY, "swap-asap", 400, seed, threads=1).rate_interval for seed in range(600)]
    assert np.mean([low < truth < high for low, high in found]) == approx(0.95, abs=0.025)


def test_f_new_and_tau_report_and_do_not_change_the_reward():
    own = simulate(KEY, "nested", 50, 0)
    other = simulate(KEY, "nested", 50, 0, f_new=1, tau=math.inf)
    assert own.rate == other.rate
    assert other.fidelities.min() == 1 > own.fidelities.max()


def test_with_no_objective_the_rate_is_of_deliveries_as_in_a_pickle_that_lacks_it():
    run = simulate(Chain(), "nested", 500, 0)
    wanted = approx((1 / run.mean, 1 / run.interval[1], 1 / run.interval[0]))
    assert (run.rate, *run.rate_interval) == wanted
    for name in ("rate", "rate_interval", "assumptions"):
        del vars(run)[name]
    old = pickle.loads(pickle.dumps(run))
    assert (old.rate, *old.rate_interval) == wanted
    assert old.assumptions == ()


def test_a_run_in_which_nothing_gave_key_does_not_claim_that_nothing_can():
    chain = Chain.for_key(3, 0.001, 1, f_new=0.99, tau=1, cutoff=1000)
    run = simulate(chain, "swap-asap", 10, 0)
    assert run.rate == run.rate_interval[0] == 0
    assert run.rate_interval[1] > 0.001**2  # both links in one slot


def test_with_skipping_the_optimums_fidelity_and_key_rate_are_the_exact_ones():
    chain = Chain.for_key(4, 0.03, 0.8, f_new=0.99, tau=150)
    truth = exact.evaluate(chain, best := exact.solve(chain))
    for policy, known in ((best, truth), ("nested", exact.evaluate(chain, "nested"))):
        run = simulate(chain, policy, 20_000, 0)
        assert run.fidelities.mean() == approx(known.fidelity(), abs=4 * run.fidelities.std() / 141)
        assert run.rate == approx(known.rate, abs=np.ptp(run.rate_interval))
