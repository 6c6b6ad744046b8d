import copy
import inspect
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from strategies import chains

from repeater_gym import Chain, exact

ID = "RepeaterChain-v0"


def assert_same_info(ours, theirs):
    assert ours.keys() >= theirs.keys()
    for key in (key for key in ours if not key.startswith("_")):
        has = ours[f"_{key}"]
        assert np.array_equal(has, theirs.get(f"_{key}", np.zeros_like(has)))
        if key == "final_info":
            assert_same_info(ours[key], theirs[key])
        elif has.any():
            assert np.stack(ours[key][has]) == approx(np.stack(theirs[key][has]))


@given(
    chains(n=range(3, 7)),
    st.sampled_from(AutoresetMode),
    st.fixed_dictionaries(
        {
            "action_mode": st.sampled_from(["discrete", "multibinary"]),
            "observation": st.sampled_from(["qubits", "ages"]),
            "continuing": st.booleans(),
        }
    ),
    st.sampled_from([3, [9, 2, 9, 4]]),
)
def test_the_native_form_equals_gymnasiums_own_over_single_environments(chain, mode, options, seed):
    options |= {"chain": chain, "max_episode_steps": 7, "f_new": 0.97, "tau": 20}
    native = gym.make_vec(ID, 4, autoreset_mode=mode, **options)
    synced = gym.make_vec(ID, 4, "sync", {"autoreset_mode": mode}, **options)
    assert native.metadata["autoreset_mode"] is mode
    assert np.array_equal(native.reset(seed=seed)[0], synced.reset(seed=seed)[0])
    native.action_space.seed(0)
    for _ in range(30):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), synced.step(actions)
        for a, b in zip(ours[:4], theirs[:4], strict=True):
            assert np.array_equal(a, b)
            assert a.dtype == b.dtype
        assert_same_info(ours[4], theirs[4])
        if mode is AutoresetMode.DISABLED and (ended := ours[2] | ours[3]).any():
            a, b = (envs.reset(options={"reset_mask": ended})[0] for envs in (native, synced))
            assert np.array_equal(a, b)


@pytest.mark.parametrize("mode", ["next_step", "SameStep", "disabled"])
def test_recorded_episode_lengths_average_to_the_delivery_time(mode):
    if mode == "SameStep" and "SAME_STEP" not in inspect.getsource(RecordEpisodeStatistics):
        pytest.skip("this Gymnasium's wrapper counts one step short in that mode")
    envs = RecordEpisodeStatistics(gym.make_vec(ID, 64, autoreset_mode=mode), buffer_length=10**6)
    envs.reset(seed=0)
    for _ in range(3000):
        ended = envs.step(np.full(64, 7))[2]
        if mode == "disabled" and ended.any():
            envs.reset(options={"reset_mask": ended})
    assert np.mean(envs.length_queue) == approx(9.3469, rel=0.025)


def test_the_time_limit_reaches_the_vector_form():
    envs = gym.make_vec(ID, num_envs=8, max_episode_steps=5)
    envs.reset(seed=0)
    assert [envs.step(np.zeros(8, int))[3].sum() for _ in range(11)] == [0, 0, 0, 0, 8, 0] * 1 + [
        0
    ] * 4 + [8]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda envs: pickle.loads(pickle.dumps(envs))])
def test_a_copy_has_the_same_future_and_kept_arrays_stay(clone):
    envs = gym.make_vec(ID, 8)
    envs.reset(seed=0)
    twin = clone(envs)
    ours = [envs.step(np.full(8, 7))[:4] for _ in range(20)]
    theirs = [copy.deepcopy(twin.step(np.full(8, 7))[:4]) for _ in range(20)]
    np.testing.assert_equal(ours, theirs)


@pytest.mark.parametrize(
    ("actions", "words"),
    [([0, 8, 0], "action is 8"), ([0, -1, 0], "action is -1"), ([0, 1], "Give 3,"), (1, "Give 3,")],
)
def test_a_bad_batch_is_refused_before_any_environment_moves(actions, words):
    envs = gym.make_vec(ID, 3)
    envs.reset(seed=0)
    before = envs.links
    with pytest.raises(ValueError, match=words):
        envs.step(actions)
    assert envs.links == before


def test_with_autoreset_disabled_a_step_past_the_end_is_refused():
    envs = gym.make_vec(ID, 2, n=3, p=1, p_s=1, autoreset_mode="disabled")
    envs.reset()
    envs.step([0, 1])
    with pytest.raises(gym.error.ResetNeeded, match="reset_mask"):
        envs.step([0, 1])


@pytest.mark.parametrize("options", [{"num_envs": 10**9}, {"num_envs": 10**4, "n": 22}])
def test_too_many_environments(options):
    with pytest.raises(exact.TooLargeError, match=r"num_envs is .* Give at most"):
        gym.make_vec(ID, **options)


def test_each_environment_may_have_its_own_chain():
    chains = [Chain(4, 0.9), Chain(4, (0.2, 1, 0.6), (1, 0.3)), Chain(4, 0.5, 1)]
    ours = gym.make_vec("RepeaterChain-v0", 3, chain=chains)
    theirs = gym.vector.SyncVectorEnv(
        [lambda c=c: gym.make("RepeaterChain-v0", chain=c) for c in chains]
    )
    for turn in range(2):
        assert ours.unwrapped.chain == tuple(chains)
        np.testing.assert_equal(ours.reset(seed=turn)[0], theirs.reset(seed=turn)[0])
        for _ in range(50):
            np.testing.assert_equal(ours.step(np.full(3, 3))[:4], theirs.step(np.full(3, 3))[:4])
        ours.unwrapped.chain = chains = chains[::-1]
        theirs.set_attr("chain", chains)
    ours.unwrapped.chain = {"p_s": 0.7}
    assert [chain.p for chain in ours.unwrapped.chain] == [chain.p for chain in chains]
    ours.unwrapped.chain = [Chain(4)] * 3
    assert ours.unwrapped.chain == Chain(4)
    for wrong, words in (([Chain(4)] * 2, "has 2 chains"), ([Chain(4), Chain(), Chain()], "n=5")):
        with pytest.raises(ValueError, match=words):
            gym.make_vec("RepeaterChain-v0", 3, chain=wrong)
