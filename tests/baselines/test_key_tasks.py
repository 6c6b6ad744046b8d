"""Training and benchmarking on summed ages and secret key."""

import csv
import math
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from pytest import approx
from stable_baselines3 import DQN
from stable_baselines3.common.logger import configure

from repeater_gym import Chain, Task, baselines, exact, policies
from repeater_gym.baselines import ExactGapCallback, Results, benchmark
from repeater_gym.benchmarking import scoring

KEY, BEST_RATE = Chain.for_key(4, 0.2, 0.5, f_new=0.99, tau=50), 0.01072167
SMALL = Chain.for_key(3, 0.3, 0.8, f_new=0.97, tau=30)


def swap_asap_rates(chain):
    chains = (replace(chain, cutoff=m) for m in range(chain.cutoff + 1))
    return [exact.evaluate(one, "swap-asap").rate for one in chains]


def test_dqn_learns_to_beat_swap_asap_at_its_best_and_its_file_knows_the_chain(tmp_path):
    baselines.train("dqn", KEY, steps=100_000, out=tmp_path)
    loaded = DQN.load(tmp_path / "model.zip")
    score = exact.score(KEY, loaded)
    assert max(swap_asap_rates(KEY)) < score.rate < BEST_RATE
    assert score.assumptions == ()
    with pytest.raises(ValueError, match="made for swap_age=sum"):
        exact.score(Chain(4, 0.2, 0.5, 10, discard=True), loaded)


def test_the_callback_logs_the_rate_and_an_infinite_gap_for_no_key(tmp_path):
    model, watch = baselines.train("ppo", SMALL, steps=16), ExactGapCallback(SMALL)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    last = model.policy.network.part_layers[-1]
    for action in (1, 0):  # to swap at once, and never to
        last.bias.data.zero_()[0] = 25
        last.bias.data[action] = 50
        model.learn(1, watch, reset_num_timesteps=False)
    with (tmp_path / "progress.csv").open() as file:
        rates = [float(row["exact/rate"]) for row in csv.DictReader(file) if row["exact/rate"]]
    assert rates == approx([swap_asap_rates(SMALL)[-1], 0])
    assert [gap for _, gap in watch.history] == approx(
        [exact.solve(SMALL).rate / rates[0] - 1, math.inf]
    )


def test_a_key_task_joins_the_results_of_release_0_1_beside_swap_asaps_best_cutoff(tmp_path):
    path, rates = tmp_path / "results.csv", swap_asap_rates(KEY)
    shutil.copy(Path(__file__).parents[1] / "data" / "results-0.1.csv", path)
    (old,) = Results.load(path).rows
    agents = {"asap": lambda *_: "swap-asap", "idle": lambda *_: lambda obs: 0}
    results = benchmark(agents, Task("key", KEY, 1), seeds=1, out=tmp_path, workers=1)
    kept, asap, idle = Results.load(path).rows
    assert old.items() <= kept.items()
    assert [asap, idle] == results.rows
    assert (asap["rate"], asap["reference_rate"]) == approx((rates[-1], BEST_RATE))
    assert asap["swap_asap_cutoff"] == rates.index(max(rates)) == 7
    assert asap["swap_asap_gap"] == approx(BEST_RATE / rates[7] - 1, abs=1e-5)
    assert (idle["rate"], idle["gap"]) == (0, math.inf)
    assert [" ".join(line.split()) for line in str(results).splitlines()[::2]] == [
        "task agent gap to swap-asap at cutoff median bits a slot steps used each seed",
        f"key asap optimal 14.38% 7 19.18% {rates[-1]:.4g} not counted 19.18%",
    ]


def test_where_key_is_simulated_the_named_policies_get_their_best_cutoff(monkeypatch):
    monkeypatch.setattr(scoring, "_SLOTS_FOR_A_REFERENCE", 2e6)
    monkeypatch.setattr(policies, "NAMES", ("swap-asap",))
    chain = Chain.for_key(4, 0.2, 0.5, f_new=0.99, tau=50, cutoff=40)
    row, rates = scoring.simulated(chain, "swap-asap"), swap_asap_rates(replace(chain, cutoff=12))
    assert row["reference"] == f"swap-asap at cutoff {row['swap_asap_cutoff']}"
    assert row["reference_rate"] == approx(max(rates), rel=0.1)
    assert row["rate"] == approx(
        exact.evaluate(chain, "swap-asap").rate, abs=2 * row["rate_margin"]
    )
    assert row["gap"] == approx(row["reference_rate"] / row["rate"] - 1)


def test_the_local_search_seeks_key_and_not_speed():
    chain = Chain(4, 0.5, 0.9, 4, swap_age="sum", objective={"f_new": 0.99, "tau": 8})
    for_key, for_speed = (
        exact.evaluate(chain, baselines.search_local(one, restarts=0))
        for one in (chain, replace(chain, objective=None))
    )
    assert for_key.rate > for_speed.rate
    assert for_key.delivery_time > for_speed.delivery_time
