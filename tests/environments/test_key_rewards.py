"""The environments on chains with summed ages, and with secret key as their objective."""

import math
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pytest import approx

from repeater_gym import Chain, local

ID = "RepeaterChain-v0"
KEY = Chain.for_key(4, 0.6, 1, f_new=0.99, tau=50)  # its cutoff is 10


def fidelity(age, f_new=0.99, tau=50):
    return (1 + 3 * ((4 * f_new - 1) / 3) ** 3 * math.exp(-age / tau)) / 4


def bits(fidelity):
    e = 2 * (1 - fidelity) / 3
    return max(0, 1 + 2 * (e * math.log2(e) + (1 - e) * math.log2(1 - e)))


def swap_all_from(ages, form, **options):
    """The reward and info of one step that swaps three links of these ages."""
    start = {"links": [(k, k + 1, age) for k, age in enumerate(ages)]}
    if form == "local":
        env = local.parallel_env(**options)
        env.reset(options=start)
        _, reward, ended, _, info = (one["node_2"] for one in env.step({"node_1": 1, "node_2": 1}))
        return reward, ended, info.get("fidelity", 0)
    env = gym.make(ID, **options) if form == "single" else gym.make_vec(ID, **options)
    env.reset(options=start)
    _, reward, ended, _, info = env.step(3 if form == "single" else [3])
    return tuple(np.squeeze(one) for one in (reward, ended, info.get("fidelity", 0)))


@pytest.mark.parametrize("form", ["single", "vector", "local"])
class TestEachForm:
    chain = replace(KEY, discard=False)

    @pytest.mark.parametrize("ages", [(0, 0, 0), (1, 0, 3), (5, 3, 2)])
    def test_a_deliverys_reward_is_the_key_of_its_own_fidelity(self, form, ages):
        made = fidelity(sum(ages))
        assert bits(made) > 0
        assert swap_all_from(ages, form, chain=self.chain) == approx((bits(made), False, made))

    def test_a_run_past_the_cutoff_is_lost(self, form):
        assert swap_all_from((5, 3, 3), form, chain=self.chain) == (0, False, 0)
        timed = replace(self.chain, objective=None)
        assert swap_all_from((5, 3, 3), form, chain=timed) == (-1, False, 0)
        assert swap_all_from((5, 3, 2), form, chain=timed) == (-1, True, 0)

    def test_f_new_and_tau_report_and_leave_the_reward_alone(self, form):
        found = swap_all_from((1, 0, 3), form, chain=self.chain, f_new=0.9, tau=7)
        assert found == approx((bits(fidelity(4)), False, fidelity(4, 0.9, 7)))

    def test_a_rate_is_no_sum_over_an_episode(self, form):
        with pytest.raises(ValueError, match=r"continuing is False.*secret key"):
            swap_all_from((0, 0, 0), form, chain=self.chain, continuing=False)


@pytest.mark.parametrize("steady", [False, True])
@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode)[:2])
def test_the_vector_form_gives_the_rewards_of_single_environments(mode, steady):
    options = {"chain": KEY, "max_episode_steps": 11, "steady_info": steady}
    native = pickle.loads(pickle.dumps(gym.make_vec(ID, 4, autoreset_mode=mode, **options)))
    synced = gym.make_vec(ID, 4, "sync", {"autoreset_mode": mode}, **options)
    native.reset(seed=1), synced.reset(seed=1)
    rewards = set()
    for actions in np.random.default_rng(0).choice([0, 1, 3, 3, 3, 7], (80, 4)):
        ours, theirs = native.step(actions), synced.step(actions)
        np.testing.assert_equal(ours[:4], theirs[:4])
        for key in ("fidelity", "_fidelity"):
            assert ours[4][key] == approx(theirs[4].get(key, np.zeros(4, ours[4][key].dtype)))
        rewards |= {*ours[1]}
    assert len(rewards) > 4


def test_gymnasiums_checker_passes_and_local_agents_cannot_discard():
    check_env(gym.make(ID, chain=KEY, steady_info=True).unwrapped)
    with pytest.raises(ValueError, match="discard=False"):
        local.parallel_env(KEY)
