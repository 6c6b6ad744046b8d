"""A model is scored only if what it meets in its environment is the chain, as it is."""

import functools
import multiprocessing
import random
import sqlite3
import threading
import warnings
import weakref
from collections import defaultdict, deque
from dataclasses import replace
from types import ModuleType, SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from hypothesis import given, settings
from hypothesis import strategies as st
from sb3_contrib import ARS, QRDQN, MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecMonitor,
    VecNormalize,
)

from repeater_gym import Chain, exact, policies, simulate
from repeater_gym.agents import probe
from repeater_gym.agents.intake.dispatch import as_agent
from repeater_gym.baselines import RepeaterVecEnv
from repeater_gym.env import RepeaterChainEnv

pytestmark = pytest.mark.filterwarnings("error")

STEPS_TAKEN = 0
ON_POLICY = {"n_steps": 64, "batch_size": 64, "n_epochs": 1}
OFF_POLICY = {"buffer_size": 200, "learning_starts": 32, "train_freq": 16}


@pytest.fixture(autouse=True)
def short_probes(monkeypatch):
    monkeypatch.setattr(probe, "STEPS", 256)
    monkeypatch.setattr(probe, "_STARTS", 32)


def env(**options):
    return gym.make("RepeaterChain-v0", **options)


def model_on(envs, kind=PPO, steps=0, **policy):
    settings = {A2C: {}, ARS: {"n_delta": 1}, DQN: OFF_POLICY, QRDQN: OFF_POLICY}
    policy = {"net_arch": [16]} | policy
    model = kind("MlpPolicy", envs, seed=0, policy_kwargs=policy, **settings.get(kind, ON_POLICY))
    return model.learn(steps) if steps else model


def swapping(model):
    """Make it swap-asap, whose time is known."""
    with torch.no_grad():
        model.policy.action_net.bias[-1] = 50
    return model


def reloaded(model, tmp_path, **options):
    model.save(tmp_path / "model.zip")
    return type(model).load(tmp_path / "model.zip", **options)


class Acts(gym.Wrapper):
    """Passes on `change(wrapper, action)`, and counts steps for it to go by."""

    def __init__(self, inner, change):
        super().__init__(inner)
        self.change, self.total, self.in_episode, self.before = change, 0, 0, 0

    def reset(self, **options):
        self.in_episode = 0
        return self.env.reset(**options)

    def step(self, action):
        passed = self.change(self, action)
        self.total, self.in_episode, self.before = self.total + 1, self.in_episode + 1, action
        return self.env.step(passed)


def acting(change, **options):
    return Acts(env(**options), change)


def flipped(**options):
    return acting(lambda _, action: 7 - action, **options)


class Mirrors(gym.Wrapper):
    """What the model meets is a perfect chain, but the wrong way round."""

    def reset(self, **options):
        obs, info = self.env.reset(**options)
        return obs.reshape(-1, 4)[::-1].ravel(), info

    def step(self, action):
        obs, *rest = self.env.step(int(f"{action:03b}"[::-1], 2))
        return obs.reshape(-1, 4)[::-1].ravel(), *rest


class WaitsOnce(RepeaterChainEnv):
    """With no cutoff, its lost slots show in no observation."""

    def step(self, action):
        result = super().step(action)
        return result if result[2] else super().step(0)


class Repeats(gym.Wrapper):
    def step(self, action):
        for _ in range(3):
            if any((result := self.env.step(action))[2:4]):
                break
        return result


class Vector(VecEnvWrapper):
    def __init__(self, venv, act=np.asarray, see=np.asarray):
        super().__init__(venv)
        self.act, self.see = act, see

    def reset(self):
        return self.see(self.venv.reset())

    def step_async(self, actions):
        self.venv.step_async(self.act(actions))

    def step_wait(self):
        obs, *rest = self.venv.step_wait()
        return self.see(obs), *rest


def patched():
    made = env()
    step = made.step
    made.step = lambda action: step(7 - action)
    return made


class Skips(gym.Wrapper):
    """Waits, unasked, until so many nodes are ready."""

    def __init__(self, inner, ready=1):
        super().__init__(inner)
        self.actions = 2**ready

    def step(self, action):
        result = self.env.step(action)
        while not any(result[2:4]) and result[4]["action_mask"].sum() < self.actions:
            result = self.env.step(0)
        return result


class LooksAhead(gym.RewardWrapper):
    def reward(self, reward):
        return reward + self.env.step(0)[1]


class Intercepts(gym.Wrapper):
    def __getattribute__(self, name):
        found = super().__getattribute__(name)
        return (lambda action: found(7 - action)) if name == "step" else found


class Holds(gym.Env):
    observation_space, action_space = env().observation_space, env().action_space

    def __init__(self, inner):
        self.parts = {"chain": inner}

    def reset(self, **options):
        return self.parts["chain"].reset(**options)

    def step(self, action):
        return self.parts["chain"].step(action)


CHANGES = {
    "decisions skipped": (lambda: Skips(env(), ready=2), "actions or slots"),
    "a reward that steps": (lambda: LooksAhead(env(continuing=True)), "observations"),
    "an intercepted step": (lambda: Intercepts(env()), "actions"),
    "held in a dict": (lambda: Holds(flipped()), "actions"),
    "7 - action": (flipped, "actions"),
    "repeated actions": (lambda: Repeats(env()), "actions or slots"),
    "an action late": (lambda: acting(lambda self, _: self.before), "actions"),
    "slips": (lambda: acting(lambda _, a: a * (random.random() > 0.05)), "actions"),
    "late in an episode": (lambda: acting(lambda s, a: 7 if s.in_episode > 60 else a), "actions"),
    "after 200 steps": (lambda: acting(lambda s, a: 0 if s.total > 200 else a), "actions"),
    "where links are rare": (lambda: flipped(p=1e-4), "actions"),
    "a patched method": (patched, "actions"),
    "one of several": (lambda: DummyVecEnv([env, env, flipped]), "actions"),
    "a mirror": (lambda: Mirrors(env()), "observations"),
    "a late observation": (lambda: wrappers.DelayObservation(env(), 1), "observations"),
    "vector actions": (lambda: Vector(RepeaterVecEnv(4), act=lambda a: a | 1), "actions"),
    "vector lanes": (lambda: Vector(RepeaterVecEnv(4), see=lambda x: x[::-1]), "observations"),
    "two VecNormalize": (lambda: VecNormalize(VecNormalize(RepeaterVecEnv(4))), "observations"),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_refused_with_a_way_on(name):
    make, what = CHANGES[name]
    with pytest.raises(ValueError, match=rf"changes {what}.*policies\.batched"):
        exact.score(Chain(), model_on(make()))


def test_slots_are_counted_also_where_nothing_ages():
    with pytest.raises(ValueError, match=r"changes actions or slots.*WaitsOnce"):
        exact.score(Chain(cutoff=None), model_on(WaitsOnce(cutoff=None)))


def test_a_change_in_one_rare_state_is_found(monkeypatch):
    monkeypatch.setattr(probe, "_STARTS", 2048)
    rare = ((0, 1, 2), (1, 2, 0), (3, 4, 1))
    model = swapping(model_on(acting(lambda self, a: a * (self.unwrapped.links != rare))))
    with pytest.raises(ValueError, match=r"\(\(0, 1, 2\), \(1, 2, 0\), \(3, 4, 1\)\).* action 7"):
        exact.score(Chain(), model)


@pytest.mark.parametrize("judge", [exact.evaluate, exact.score, simulate])
@pytest.mark.parametrize("part", [lambda m: m.policy, lambda m: m.predict, lambda m: m.q_net])
def test_each_call_and_each_part_of_a_model_meets_the_same_gate(judge, part):
    model = model_on(flipped(), DQN)
    with pytest.raises(ValueError, match="changes actions"):
        judge(Chain(), part(model))


class Curriculum(gym.Wrapper):
    def step(self, action):
        self.unwrapped.chain = replace(self.unwrapped.chain, p=random.uniform(0.5, 1))
        return self.env.step(action)


class StartsElsewhere(gym.Wrapper):
    def reset(self, *, seed=None):
        return self.env.reset(seed=seed, options={"links": [(0, 2, 1)]})


class Shaped(RepeaterChainEnv):
    def step(self, action):
        obs, reward, *rest = super().step(action)
        return obs, reward + obs.sum(), *rest


def idle_bits_cleared(self, action):
    return action & np.flatnonzero(self.unwrapped.action_masks())[-1]


def counted(self, action):
    with self.shared.get_lock():
        self.shared.value += 1
    self.written += self.database.cursor().execute("select 1").arraysize * next(self.numbers)
    print(f"{self.written:.1f}")
    return action


def with_what_no_copy_can_have():
    made = acting(counted)
    made.shared, made.database = multiprocessing.Value("i"), sqlite3.connect(":memory:")
    made.written, made.numbers = 0, (k for k in range(9))
    weakref.finalize(made, made.database.close)
    return made


HARMLESS = {
    "idle slots skipped": lambda: Skips(env(p=0.3, continuing=True, max_episode_steps=20)),
    "held in a dict": lambda: Holds(env()),
    "a database, a lock and a generator": with_what_no_copy_can_have,
    "scaled rewards": lambda: wrappers.TransformReward(env(), lambda reward: reward / 9),
    "an ActionWrapper": lambda: wrappers.TransformAction(env(), int, None),
    "idle bits cleared": lambda: acting(idle_bits_cleared, max_episode_steps=3),
    "a curriculum": lambda: Curriculum(env(continuing=True, max_episode_steps=7)),
    "a subclass": Shaped,
    "VecNormalize": lambda: VecNormalize(Vector(VecMonitor(RepeaterVecEnv(4)))),
    "other starts": lambda: DummyVecEnv([lambda: StartsElsewhere(env())]),
}


@pytest.mark.parametrize("name", HARMLESS)
def test_what_leaves_the_policy_alone_is_scored(name):
    model = swapping(model_on(HARMLESS[name]()))
    assert exact.evaluate(Chain(), model).delivery_time == pytest.approx(9.34690421)


@settings(max_examples=6)
@given(
    st.builds(Chain, st.integers(3, 6), st.just(0.6), st.just(0.7), st.sampled_from([0, 3, None])),
    st.fixed_dictionaries({"discard": st.booleans(), "swap_age": st.sampled_from(["max", "sum"])}),
    st.sampled_from(["discrete", "multibinary"]),
    st.sampled_from(["qubits", "ages"]),
)
def test_no_form_of_the_environment_is_taken_for_a_change(chain, fields, mode, kind):
    chain = replace(chain, **fields)
    envs = RepeaterVecEnv(2, chain=chain, action_mode=mode, observation=kind, max_episode_steps=9)
    (line,) = as_agent(chain, model_on(Vector(envs), MaskablePPO)).assumptions
    assert "(Vector) changed nothing" in line


def test_masks_must_be_the_chains_own():
    mine = np.isin(np.arange(8), [5, 7])
    with pytest.raises(ValueError, match=r"changes masks.*action_masks="):
        exact.score(Chain(), model_on(ActionMasker(env(), lambda _: mine), MaskablePPO))
    inner = env()
    same = ActionMasker(inner, lambda _: inner.unwrapped.action_masks())
    assert exact.score(Chain(), model_on(same, MaskablePPO, 64)).gap > 0
    with pytest.raises(ValueError, match="use_masking=False"):
        exact.score(Chain(), model_on(env(), MaskablePPO).learn(64, use_masking=False))


def test_the_probe_leaves_no_trace_on_the_environment_or_on_what_it_records(tmp_path, capsys):
    noted = []

    class Records(gym.Wrapper):
        steps = 0

        def __init__(self, inner, file):
            super().__init__(inner)
            self.file, self.lock, self.note = file, threading.Lock(), noted.append

        def step(self, action):
            global STEPS_TAKEN
            STEPS_TAKEN += 1
            Records.steps += 1
            with self.lock, (tmp_path / "by name").open("a") as other:
                print(action, file=other)
                print(action, file=self.file, flush=True)
            self.note(np.random.random())
            noted.append(action)
            print(action)
            return super().step(action)

    def record():
        inner = model.get_env().envs[0].unwrapped
        files = [path.read_bytes() for path in sorted(tmp_path.iterdir())]
        draws = np.random.get_state()[1:3], torch.get_rng_state().tolist(), inner._rng.tolist()
        return files, len(noted), Records.steps, STEPS_TAKEN, inner.links, str(draws)

    with (tmp_path / "open").open("w") as file:
        watched = Monitor(Records(env(), file), str(tmp_path / "log"), allow_early_resets=False)
        model = swapping(model_on(watched, steps=64))
        before, _ = record(), capsys.readouterr()
        assert exact.evaluate(Chain(), model).delivery_time == pytest.approx(9.34690421)
        assert (record(), capsys.readouterr().out) == (before, "")
        watched.close()


def test_nor_does_it_reach_them_by_a_weak_reference_a_module_or_a_tracker():
    noted, mine, tracker = [], ModuleType("my_logs"), ModuleType("wandb")
    mine.noted, tracker.log = noted, noted.append
    hooks = defaultdict(deque, step=deque([SimpleNamespace(run=lambda x: noted.append(x))]))
    inner = env()
    reference, proxy = weakref.ref(inner), weakref.proxy(inner)

    def change(_, action):
        for note in (mine.noted.append, tracker.log, hooks["step"][0].run):
            note(action)
        reference().marked = proxy.marked = True
        return action

    model = swapping(model_on(Acts(inner, change)))
    assert exact.evaluate(Chain(), model).delivery_time == pytest.approx(9.34690421)
    assert (noted, "marked" in vars(inner)) == ([], False)


def test_what_cannot_be_probed_is_refused():
    lock = threading.Lock()
    for inner in (acting(lambda _, action: 0 if lock.locked() else action), Imitation()):
        with pytest.raises(ValueError, match=r"cannot be checked.*load it with no environment"):
            exact.score(Chain(), model_on(inner))


class Imitation(gym.Env):
    observation_space, action_space = env().observation_space, env().action_space

    def reset(self, **_):
        return np.zeros(32, np.float32), {}


def in_workers(make):
    with warnings.catch_warnings(action="ignore"):  # of forking, which is far the quickest
        return SubprocVecEnv([env, make], "fork")


def test_workers_are_probed_where_they_are_and_after_closing_the_buffer_tells():
    envs = in_workers(lambda: wrappers.TransformAction(env(), lambda action: 7 - action, None))
    on_policy, off_policy = model_on(envs, steps=128), model_on(envs, DQN, 128)
    with pytest.raises(ValueError, match=r"changes actions.*TransformAction"):
        exact.score(Chain(), on_policy)
    envs.close()
    for model in (on_policy, off_policy):
        with pytest.raises(ValueError, match=r"buffer shows .* other actions"):
            exact.score(Chain(), model)


def test_harmless_workers_go_on_as_they_were():
    lock = threading.Lock()  # which no pickle can carry
    envs = in_workers(lambda: acting(lambda _, action: lock and action))
    on_policy, off_policy = swapping(model_on(envs, steps=128)), model_on(envs, DQN, 128)
    before = envs.get_attr("links"), envs.get_attr("total", 1)
    assert exact.evaluate(Chain(), on_policy).delivery_time == pytest.approx(9.34690421)
    assert (envs.get_attr("links"), envs.get_attr("total", 1)) == before
    with pytest.raises(ValueError, match="made for cutoff=2"):
        exact.score(Chain(cutoff=4), on_policy)
    envs.close()
    for model in (on_policy, off_policy):
        assert "closed environment" in as_agent(Chain(), model).assumptions[0]


@pytest.mark.parametrize("kind", [DQN, QRDQN, PPO, A2C, ARS])
def test_a_lost_vecnormalize_is_noticed_and_no_other_model_is_suspected(kind, tmp_path):
    def trained(wrap):
        return model_on(wrap(RepeaterVecEnv(1, max_episode_steps=20)), kind, 64)

    for bare in (env(), VecNormalize(RepeaterVecEnv(1))):
        with pytest.raises(ValueError, match=r"VecNormalize\.load"):
            exact.score(Chain(), reloaded(trained(VecNormalize), tmp_path, env=bare))
    (line,) = as_agent(Chain(), reloaded(trained(VecMonitor), tmp_path, env=env())).assumptions
    assert "got its environment after training" in line


@pytest.mark.parametrize("options", [{"n": 3}, {"observation": "ages"}, {"cutoff": None}])
def test_the_gradients_tell_normalized_observations_from_normalized_rewards(options, tmp_path):
    chain = env(**options).unwrapped.chain

    def loaded(kind, norm_obs):
        envs = VecNormalize(RepeaterVecEnv(2, **options), norm_obs=norm_obs)
        return reloaded(model_on(envs, kind, 128), tmp_path, env=env(**options))

    with pytest.raises(ValueError, match="VecNormalize"):
        as_agent(chain, loaded(DQN, True))
    assert as_agent(chain, loaded(DQN, False)).assumptions
    assert as_agent(chain, loaded(PPO, False)).assumptions


@pytest.mark.parametrize("optimizer", [torch.optim.Adam, torch.optim.AdamW])
def test_weight_decay_does_not_hide_a_lost_vecnormalize(optimizer, tmp_path):
    def loaded(envs):
        decay = {"optimizer_class": optimizer, "optimizer_kwargs": {"weight_decay": 0.01}}
        return reloaded(model_on(envs, DQN, 1500, **decay), tmp_path, env=env())

    with pytest.raises(ValueError, match="VecNormalize"):
        as_agent(Chain(), loaded(VecNormalize(RepeaterVecEnv(1))))
    assert as_agent(Chain(), loaded(RepeaterVecEnv(1))).assumptions


def test_a_loaded_model_is_scored_on_the_chain_given_and_says_that_it_was_assumed(tmp_path):
    model = swapping(model_on(RepeaterVecEnv(16), steps=64))
    assert as_agent(Chain(), model).assumptions == ()
    longer, loaded = Chain(cutoff=4), reloaded(model, tmp_path)
    assert "assumed to be for a chain with n=5 and cutoff=4" in str(
        simulate(longer, loaded, 5).assumptions
    )
    with pytest.raises(ValueError, match="another cutoff"):
        exact.score(Chain(cutoff=3), loaded)  # its last observations have ages in halves


def test_a_models_policy_and_predict_are_the_model():
    model = model_on(VecNormalize(RepeaterVecEnv(2)), steps=128)
    with torch.no_grad():
        model.policy.action_net.weight.mul_(100)
    time = functools.partial(exact.evaluate, Chain(), deterministic=False)
    forms = model.policy, model.predict, model.policy.predict
    times = {time(form).delivery_time for form in (model, *forms)}
    sampling = functools.partial(model.predict, deterministic=False)
    assert times == {exact.evaluate(Chain(), sampling).delivery_time}


class Noisy(FlattenExtractor):
    def forward(self, obs):
        return obs + torch.randn_like(obs)


class Centred(FlattenExtractor):
    def forward(self, obs):
        return obs - obs.mean(0)


@pytest.mark.parametrize(("kind", "fault"), [(Noisy, "two ways"), (Centred, "among other states")])
def test_an_extractor_that_needs_more_than_the_state_is_refused(kind, fault):
    with pytest.raises(ValueError, match=fault):
        exact.score(Chain(), model_on(env(), features_extractor_class=kind))


def test_the_way_on_that_a_refusal_names_gives_the_true_time():
    model = model_on(flipped())
    with torch.no_grad():
        model.policy.action_net.bias[0] = 50
    done = policies.batched(lambda obs: 7 - model.predict(obs, deterministic=True)[0])
    assert exact.evaluate(Chain(), done).delivery_time == pytest.approx(9.34690421)
