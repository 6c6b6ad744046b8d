"""What cannot be scored is refused before its training, or else kept."""

import pickle
import tempfile
import threading

import gymnasium as gym
import pytest
import torch
from pytest import approx
from sb3_contrib import RecurrentPPO
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.vec_env import VecNormalize

from repeater_gym import Chain, Task, baselines, exact, policies
from repeater_gym.baselines import ExactGapCallback, RepeaterVecEnv, Results, benchmark
from repeater_gym.benchmarking import scoring

TINY = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "seed": 0}


def changed(change):
    return gym.wrappers.TransformAction(gym.make("RepeaterChain-v0"), change, None)


def flipped(task=None, seed=0):
    return PPO("MlpPolicy", changed(lambda action: 7 - action), **TINY).learn(16)


def recurrent(task=None, seed=0):
    small = {"lstm_hidden_size": 2, "net_arch": []}
    model = RecurrentPPO("MlpLstmPolicy", RepeaterVecEnv(1), policy_kwargs=small)
    model.policy.action_net.bias.data[7] = 50  # swap-asap
    return model


@pytest.mark.parametrize(
    ("make", "chain", "words"),
    [
        (flipped, Chain(), "changes actions"),
        (flipped, Chain(cutoff=3), "made for cutoff=2"),
    ],
)
def test_the_callback_refuses_before_the_first_step(make, chain, words):
    model = make()
    with pytest.raises(ValueError, match=words):
        model.learn(16, ExactGapCallback(chain))
    assert model.num_timesteps == 0  # which `learn` resets


@pytest.mark.filterwarnings("error")
def test_a_refusal_that_comes_later_does_not_end_the_training():
    watch = ExactGapCallback(Chain(), 1)
    model = PPO("MlpPolicy", changed(lambda action: 7 - action), **TINY)
    with pytest.warns(RuntimeWarning, match="From step .* on.*changes actions.*scores so far"):
        model.learn(32, watch)
    assert 0 < len(watch.history) < model.num_timesteps == 32


def test_the_callback_warns_of_too_few_steps_only_at_the_end():
    with pytest.warns(RuntimeWarning, match="steps with a choice") as caught:
        PPO("MlpPolicy", changed(int), **TINY).learn(16, ExactGapCallback(Chain(), 4))
    assert len(caught) == 1


def counts(task, seed):
    """Swap-asap, with a memory that it does not need."""
    return policies.recurrent(lambda obs, count, starts: ([7] * len(obs), (count or 0) + 1))


@pytest.mark.parametrize("agent", [recurrent, counts])
def test_a_benchmark_scores_an_agent_with_a_memory_by_play(agent, monkeypatch):
    monkeypatch.setattr(scoring, "_SLOTS_FOR_A_POLICY", 5e4)
    results = benchmark(agent, "nested-5", seeds=1)
    (row,) = results.rows
    assert (row["reference"], row["reference_time"]) == ("optimal", approx(8.316613823))
    assert row["delivery_time"] == approx(9.34690421, abs=row["margin"])
    assert 0 < row["margin"] < 0.03
    assert " ± 0." in str(results)


def test_also_for_key(monkeypatch):
    monkeypatch.setattr(scoring, "_SLOTS_FOR_A_POLICY", 5e4)
    chain = Chain.for_key(5, 0.7, 0.8, f_new=0.99, tau=20)
    (row,) = benchmark(counts, Task("key", chain, 1), seeds=1).rows
    truth = exact.evaluate(chain, "swap-asap")
    assert row["rate"] == approx(truth.rate, abs=row["rate_margin"])
    assert row["delivery_time"] == approx(truth.delivery_time, abs=1.5 * row["margin"])


def test_so_does_the_callback():
    watch = ExactGapCallback(Chain())
    recurrent().learn(8, [watch, ConvertCallback(lambda *_: False)])
    ((_, gap),), (margin,) = watch.history, watch.margins
    assert gap == approx(9.34690421 / 8.316613823 - 1, abs=margin)
    assert 0 < margin < 0.003


@pytest.mark.parametrize("given", [True, False])
def test_a_benchmark_keeps_a_model_that_it_refuses_and_begins_no_more(given, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with pytest.raises(ValueError, match="changes actions") as refusal:
        benchmark(flipped, "nested-5", out=tmp_path if given else None, workers=1)
    (path,) = tmp_path.rglob("*.zip")
    assert refusal.value.__notes__ == [
        f"flipped has no score on nested-5 with seed 0. What it trained is in {path}"
    ]
    assert PPO.load(path).n_steps == 16


def test_it_also_keeps_a_module_and_the_statistics_that_a_model_needs(tmp_path):
    def normalized(task, seed):
        return PPO("MlpPolicy", VecNormalize(RepeaterVecEnv(2)), **TINY).learn(32)

    agents = {"a": normalized, "b": lambda *_: torch.nn.Linear(32, 5)}
    with pytest.raises(ValueError, match=r"returns \(\d+, 5\)"):
        benchmark(agents, "nested-5", seeds=1, out=tmp_path, workers=1)
    stem = f"{tmp_path}/models/nested-5-a-seed0"
    envs = VecNormalize.load(f"{stem}-vecnormalize.pkl", RepeaterVecEnv(2))
    (row,) = Results.load(tmp_path / "results.csv").rows
    assert exact.score(Chain(), PPO.load(stem, env=envs)).gap == row["gap"]
    module = pickle.loads((tmp_path / "models" / "nested-5-b-seed0.pickle").read_bytes())
    assert module.out_features == 5


def test_a_model_that_cannot_be_saved_keeps_its_row_and_an_assumption_is_told(tmp_path):
    def mine(task, seed):
        model = PPO("MlpPolicy", RepeaterVecEnv(1), **TINY)
        model.env, model.lock = None, threading.Lock()
        return model

    with pytest.warns(UserWarning, match="could not be saved.*lock"):
        benchmark(mine, "nested-5", seeds=1, out=tmp_path)
    assert "mine on nested-5: The model records no chain" in str(
        Results.load(tmp_path / "results.csv")
    )


def test_an_error_in_training_leaves_the_model_so_far(tmp_path):
    class Fails(BaseCallback):
        def _on_step(self):
            return 1 / (3 - self.n_calls) > 0

    with pytest.raises(ZeroDivisionError) as failure:
        baselines.train("ppo", Task("", Chain(), 16), out=tmp_path, callback=Fails())
    assert str(tmp_path / "model.zip") in failure.value.__notes__[0]
    assert PPO.load(tmp_path / "model.zip").num_timesteps == 3


def test_a_baseline_that_others_have_trained_on_is_no_longer_vouched_for(tmp_path):
    baselines.train("ppo", steps=16, out=tmp_path)
    PPO.load(tmp_path / "model.zip", env=RepeaterVecEnv(1)).learn(16).save(tmp_path / "more.zip")
    (line,) = exact.evaluate(Chain(), PPO.load(tmp_path / "more.zip")).assumptions
    assert "has learnt more" in line
