import ast
import csv
import json
import math
import pickle
import random
import re
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from repeater_gym import Chain, Noise, exact, policies, simulate
from repeater_gym.exact.approximation import estimates
from repeater_gym.exact.approximation.estimates import Estimate
from repeater_gym.exact.approximation.extrapolation import Fit, combined
from repeater_gym.support.progress import Progress

CHAINS = {
    "max": Chain(4, 0.03, 0.5, 60),
    "sum": Chain(4, 0.03, 0.5, 60, swap_age="sum"),
    "key": Chain.for_key(4, 0.03, 0.5, f_new=0.99, tau=290),
    "uneven with discards": Chain(4, (0.03, 0.01, 0.02), (0.4, 0.8), 60, discard=True),
}


@pytest.fixture(scope="module", autouse=True)
def short_simulations():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimates, "_STEPS", 1_000_000)
        yield


@pytest.fixture(scope="module")
def found():
    return {name: exact.approximate(chain, max_cutoff=24) for name, chain in CHAINS.items()}


@pytest.mark.parametrize("name", CHAINS)
def test_the_estimate_and_its_policy_are_near_the_proven_optimum(name, found):
    near = found[name]
    score = exact.score(near.chain, near.policy)
    error = abs(near.rate / score.optimal_rate - 1)
    assert (near.proven, near.cutoffs) == (False, (12, 18, 24))
    assert error < 0.002
    assert error < near.uncertainty < 0.02
    assert 0 <= score.gap < 0.003
    assert near.delivery_time == approx(score.delivery_time, rel=0.04 if name == "key" else 0.003)
    assert near.simulation.rate == approx(score.rate, rel=near.simulation.uncertainty)


def test_a_swap_at_a_time_is_found_where_the_coarse_optimum_swaps_all_at_once():
    chain = Chain(4, 0.1, 0.5, 80)
    near = exact.approximate(chain, max_cutoff=24)
    assert exact.score(chain, near).gap < 0.001 < 0.015 < exact.score(chain, "swap-asap").gap


@pytest.mark.parametrize(
    "chain",
    [
        Chain(4, 0.5, 0.5, 40),  # links never grow old
        Chain(4, (0.9, 0.002, 1), 0.5, 40),
        Chain(4, 1e-6, 0.5, 40),  # too rare to simulate
        Chain(3, 1, 1, 40),
        Chain.for_key(4, 0.4, 0.5, f_new=0.99, tau=200),
        Chain.for_key(4, 0.1, 0.5, f_new=0.99, tau=30, cutoff=40),
        Chain(4, 0.1, 0.5, 40, swap_age="sum", objective={"f_new": 0.99, "tau": 10}),
    ],
    ids=str,
)
def test_where_the_method_is_weak_the_uncertainty_covers_the_error(chain):
    near = exact.approximate(chain, max_cutoff=8)
    assert abs(math.log(near.rate / exact.solve(chain).rate)) <= math.log1p(near.uncertainty)
    assert math.isfinite(near.uncertainty * near.delivery_time)


def test_a_simulation_that_contradicts_the_fit_widens_the_uncertainty():
    for seen in (0.9, 1.1):
        run = exact.Estimate(Chain(), 1 / seen, seen, 0.004)
        rate, uncertainty = combined(Fit(0, 0.005), run, 1.2, 0.001)
        assert rate / (1 + uncertainty) < seen < rate * (1 + uncertainty)


def test_a_noisy_simulation_never_narrows_it_and_hardly_moves_the_estimate():
    for seen, most in ((0.85, 0.0051), (1, 0.0051), (1.2, 0.28)):
        run = exact.Estimate(Chain(), 1 / seen, seen, 0.28)
        rate, uncertainty = combined(Fit(0, 0.005), run, 100, 0.001)
        assert (rate, 0.005 <= uncertainty < most) == (approx(1, abs=1e-4), True)


def test_at_a_laboratorys_cutoff_the_policy_does_what_was_estimated():
    chain = Chain(4, 1e-5, 0.5, 200_000, swap_age="sum")
    near = exact.approximate(chain, max_cutoff=24)
    run = simulate(chain, near.policy, 100_000, 1)
    assert (run.unfinished, run.mean) == (0, approx(near.delivery_time, rel=0.012))


@pytest.mark.parametrize("name", CHAINS)
def test_thresholds_skip_slots_and_keep_the_distribution(name, found):
    near = found[name]
    truth, run = exact.evaluate(near.chain, near), simulate(near.chain, near, 100_000, 2)
    assert run.mean == approx(truth.delivery_time, abs=4 * truth.std / 316)
    assert run.rate == approx(truth.rate, abs=np.ptp(run.rate_interval))


@pytest.mark.parametrize(
    "chain", [Chain(), Chain(4, 0.1, 0.5, 24), Chain(2, 0.1, 1, 999), Chain(cutoff=None)]
)
def test_a_cheap_chain_is_simply_solved(chain, tmp_path):
    near, best = exact.approximate(chain, max_cutoff=24), exact.solve(chain)
    near.save(tmp_path / "near.npz")
    for one in (near, exact.load(tmp_path / "near.npz")):
        assert (one.proven, one.delivery_time, one.rate) == (True, best.delivery_time, best.rate)
        assert one.uncertainty < 1e-8
        assert exact.score(chain, one).gap == 0


def test_the_result_is_the_same_on_any_number_of_threads(found):
    again = exact.approximate(CHAINS["max"], max_cutoff=24, threads=3)
    assert repr(again) == repr(found["max"])


def policy_in(path, chain):
    """A plain reading of the CSV, by which just one row fits a state that has any."""
    rows = {}
    with path.open() as file:
        for row in csv.DictReader(file):
            rows.setdefault(row["links"], []).append(row)

    def fits(row, ages):
        for part in row["ages_in_slots"].split("; ") if row["ages_in_slots"] != "any" else []:
            name, low, high = re.fullmatch(r"(.*): (\S+) to (\S+)", part).groups()
            values = [ages[link] for link in re.findall(r"\(.*?\)", name)]
            age = max(values) if "oldest" in name else sum(values) - 2 * values[-1] * ("-" in name)
            if not int(low) <= age <= int(high):
                return False
        return True

    def rule(links):
        ages = {str(link[:2]): link[2] for link in links}
        (row,) = (row for row in rows[" ".join(ages)] if fits(row, ages))
        drops = [link for link in links if str(link[:2]) in row.get("drop", "")]
        return [*map(ast.literal_eval, row["swap"].split()), *drops]

    return policies.from_rule(chain, rule)


@pytest.mark.parametrize("name", CHAINS)
def test_the_csv_is_the_policy_and_is_short(name, found, tmp_path):
    (near := found[name]).to_csv(path := tmp_path / "policy.csv")
    read = exact.evaluate(near.chain, policy_in(path, near.chain))
    assert read.rate == approx(exact.evaluate(near.chain, near).rate, rel=1e-8)
    assert len(path.read_text().splitlines()) < 100


def test_the_csv_of_a_solved_chain_is_nearly_optimal_and_gives_seconds(tmp_path):
    near = exact.approximate(Chain.for_key(4, 0.05, 0.5, f_new=0.99, tau=120))
    near.to_csv(path := tmp_path / "policy.csv", slot=2e-4)
    assert exact.score(near.chain, policy_in(path, near.chain)).gap < 5e-4
    with path.open() as file:
        for row in csv.DictReader(file):
            slots, seconds = (
                np.array(re.findall(r": (\S+) to ([^;]+)", row[f"ages_in_{unit}"]), float)
                for unit in ("slots", "seconds")
            )
            assert seconds == approx(slots * 2e-4)


def test_the_policy_acts_in_the_real_environment(found):
    env, delivered = gym.make("RepeaterChain-v0", chain=CHAINS["max"]), False
    obs, _ = env.reset(seed=0)
    while not delivered:
        obs, _, delivered, cut, _ = env.step(found["max"].policy(obs))
        assert not cut


@pytest.mark.parametrize("name", CHAINS)
def test_it_is_saved_loaded_and_pickled_whole(name, found, tmp_path):
    (near := found[name]).save(tmp_path / "near.npz")
    times = simulate(near.chain, near, 300, 0).times
    for other in (exact.load(tmp_path / "near.npz"), pickle.loads(pickle.dumps(near))):
        assert (repr(other), repr(other.simulation)) == (repr(near), repr(near.simulation))
        assert (simulate(near.chain, other, 300, 0).times == times).all()


def test_rules_that_were_tampered_with_are_refused_or_safe_to_run(found, tmp_path):
    (near := found["key"]).save(path := tmp_path / "near.npz")
    whole, draw, refused = dict(np.load(path)), random.Random(0), 0
    for _ in range(200):
        array = whole[name := draw.choice(["patterns", "roots", "tree", "tree"])].copy()
        array.flat[draw.randrange(array.size)] = draw.choice([-2, -1, 0, 1, 5, 64, 2**62])
        np.savez(path, **whole | {name: array})
        try:
            loaded = exact.load(path)
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
        else:
            loaded.to_csv(tmp_path / "policy.csv")
    assert refused > 100
    for change in ({"rate": -1.0}, {"cutoffs": "x"}, {"chain": {"n": 3}}, {"simulation": 1}):
        header = json.dumps(json.loads(str(whole["header"])) | change)
        np.savez(path, **whole | {"header": header})
        with pytest.raises(ValueError, match="damaged"):
            exact.load(path)
    assert near.chain == loaded.chain


@pytest.mark.parametrize(
    "chain", [Chain(4, 0.02, 0.5, 90), Chain.for_key(3, 0.03, 0.5, f_new=0.99, tau=900), Chain()]
)
def test_swap_asaps_estimate_is_near_its_exact_best(chain):
    near, best = exact.approximate_swap_asap(chain), exact.best_swap_asap(chain)
    assert near.rate == approx(exact.evaluate(near.chain, "swap-asap").rate, rel=near.uncertainty)
    assert near.rate == approx(best.rate, rel=0.002)


def test_what_cannot_work_is_refused_by_name(found, tmp_path):
    with pytest.raises(ValueError, match=r"max_cutoff is 3\. Give a whole number, 4 or more"):
        exact.approximate(CHAINS["max"], max_cutoff=3)
    with pytest.raises(exact.TooLargeError, match=r"n=20 is too large to approximate.*simulate"):
        exact.approximate(Chain(20, 0.01, 0.5, 100))
    with pytest.raises(exact.TooLargeError, match=r"exact\.approximate"):
        exact.solve(Chain(5, 0.001, 0.5, 1000))
    with pytest.raises(ValueError, match="slot is 0"):
        found["max"].to_csv(tmp_path / "policy.csv", slot=0)
    with pytest.raises(ValueError, match="proven optimum"):
        exact.score(CHAINS["max"], "nested", optimum=found["max"])


def test_for_key_a_cutoff_past_the_ages_that_give_key_changes_nothing():
    short = Chain.for_key(4, 0.02, 0.5, f_new=0.99, tau=100)
    near = exact.approximate(replace(short, cutoff=10**6))
    best = exact.solve(short).rate
    assert near.rate == approx(best, rel=1e-6)
    assert near.simulation.rate == approx(best, rel=near.simulation.uncertainty)


def test_one_bar_shows_each_stage_of_the_work(monkeypatch):
    shown, update = [], Progress.update

    def noted(bar, doing, share):
        shown.extend([doing] * (bar._stage is None))
        update(bar, doing, share)

    monkeypatch.setattr(Progress, "update", noted)
    exact.approximate(CHAINS["max"], max_cutoff=8)
    assert {"Cutoff 8, 1 of 3: solving", "The real chain: simulating"} <= {*shown}
    assert "Solving" not in shown


def test_a_stored_approximation_opens_and_acts_as_it_did():
    near = exact.load(Path(__file__).parents[1] / "data" / "approximation-format-2.npz")
    assert (near.chain, near.cutoffs, near.rate) == (
        CHAINS["key"],
        (6, 9, 12),
        approx(0.00128869353),
    )
    assert exact.evaluate(near.chain, near).rate == approx(0.00128731771)


def test_no_simulation_narrows_the_fits_uncertainty_toward_a_disagreement():
    chain = Chain.for_key(3, (0.25, 0.05), 0.9, f_new=1, tau=200)
    near = exact.approximate(chain, max_cutoff=24)
    assert abs(near.rate / exact.solve(chain).rate - 1) < near.uncertainty < 0.04
    for seen in np.geomspace(0.45, 0.55, 41):
        width = combined(Fit(math.log(0.5), 0.01), Estimate(chain, 1, seen, 0.004), 1, 1e-3)[1]
        assert width > max(0.009, abs(seen / 0.5 - 1) * 0.75)


def test_swap_asap_gets_its_best_cutoff_where_the_coarse_search_ends_short_of_it():
    noise = Noise((0.99511, 0.99059), 178.65, math.inf, 0.99299, 0.5)
    chain = Chain.for_key(3, (0.06163, 0.09463), 0.317, noise=noise, ageing=(2, 3, 1), cutoff=167)
    near, best = exact.approximate_swap_asap(chain), exact.best_swap_asap(chain)
    assert (near.chain.cutoff, near.rate) == (best.chain.cutoff, approx(best.rate))
