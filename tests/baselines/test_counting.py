"""Learning from counts, against the same sums taken one step at a time."""

from collections import Counter

import numpy as np
import pytest
import torch
from pytest import approx
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.callbacks import ConvertCallback

from repeater_gym import SUITES, Chain, baselines, exact
from repeater_gym.baselines import TASKS, RepeaterVecEnv
from repeater_gym.baselines.ppo_dqn import algorithms
from repeater_gym.baselines.ppo_dqn.networks import ChainActorPolicy
from repeater_gym.baselines.tabular.counts import RowNumbering, TransitionCounts


def test_rows_keep_their_numbers_as_the_table_grows():
    generator, numbering, plain = np.random.default_rng(0), RowNumbering(4), {}
    for size in (0, 1, 3, 50, 2, 3000):
        rows = generator.integers(6, size=(size, 4)).astype(np.float32)
        assert numbering(rows).tolist() == [plain.setdefault(tuple(r), len(plain)) for r in rows]
    assert [*map(tuple, numbering.rows)] == list(plain)


def test_transition_counts_have_the_sums_of_their_steps():
    generator, counts, steps = np.random.default_rng(0), TransitionCounts(2, 4), []
    now = counts.states(np.zeros((40, 2)))
    for most in range(1, 30):
        actions, rewards = generator.integers(4, size=40), generator.random(40)
        before, now = now, counts.states(generator.integers(most, size=(40, 2)) // 3)
        counts.add(before, actions, rewards, now)
        steps += zip(before, actions, rewards, now, strict=True)
    values = generator.random(len(counts.states))
    totals = np.zeros((len(values), 4))
    for state, action, reward, after in steps:
        totals[state, action] += reward + values[after]
    assert counts.totals(values) == approx(totals)
    tries = {place: count for place, count in np.ndenumerate(counts.tries) if count}
    assert tries == Counter(step[:2] for step in steps)


@pytest.mark.parametrize("chain", [Chain(), TASKS["key-4"].chain])
def test_ppo_on_counts_takes_the_steps_of_plain_ppo(chain):
    def change(kind, ent_coef):
        settings = kind(32, 512, 0.99, n_epochs=8, gae_lambda=0.3, ent_coef=ent_coef)
        model = settings.model(ChainActorPolicy, chain, 0)
        model.policy.optimizer = torch.optim.SGD(model.policy.parameters())
        model.lr_schedule, model.clip_range = lambda _: 0.5, lambda _: 0.02  # many are clipped
        start = model.policy.parameters_to_vector()
        model.learn(1024, lambda *_: model.num_timesteps <= 512)  # one update, halfway through
        return model.policy.parameters_to_vector() - start

    ours, plain = change(algorithms.CountingPPOSettings, 0.4), change(algorithms.PPOSettings, 0.1)
    assert np.abs(ours - plain).max() < 1e-3 * np.abs(plain).max()


@pytest.mark.parametrize(("name", "kind"), [("ppo", PPO), ("dqn", DQN)])
def test_a_baseline_learns_on_from_its_file_and_in_other_environments(name, kind, tmp_path):
    """It has much to learn on the other chain. PPO gets there before it has stopped exploring."""
    stop = ConvertCallback(lambda *_: name == "dqn" or stop.num_timesteps < 10_000)
    model = baselines.train(name, steps=256_000, out=tmp_path, callback=stop)
    other = Chain(p=0.3, p_s=1)
    loaded = kind.load(tmp_path / "model.zip", env=RepeaterVecEnv(64, chain=other, continuing=True))
    model.set_env(RepeaterVecEnv(model.n_envs, chain=other, continuing=True, max_episode_steps=50))

    def gap(one):
        return exact.score(other, one, deterministic=name == "dqn").gap

    for one in (model, loaded):
        one.env.seed(1)
        before = gap(one)
        assert np.median([gap(one.learn(30_000)) for _ in range(3)]) < 0.7 * before


def test_only_chains_with_few_states_are_learnt_by_counting():
    few = {name for name, task in TASKS.items() if algorithms.has_few_states(task.chain)}
    assert few == {task.name for task in SUITES["small"]}
    for name, kind in (("ppo", PPO), ("dqn", algorithms.ChainDQN)):
        assert type(baselines.train(name, Chain(4, cutoff=200), steps=48)) is kind
