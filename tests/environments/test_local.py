import warnings

import gymnasium as gym
import numpy as np
import plain
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pytest import approx
from scipy import stats

from repeater_gym import Chain, baselines, exact, local, policies

NODES = ["node_1", "node_2", "node_3"]


def test_pettingzoos_own_tests_pass_with_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        parallel_api_test(local.parallel_env(n=5, p=0.9, p_s=0.5, cutoff=2), num_cycles=300)
        parallel_api_test(local.parallel_env(n=3, cutoff=None, continuing=True, max_cycles=20))
        parallel_seed_test(local.parallel_env)


def test_an_observation_is_of_the_nodes_own_two_qubits_alone():
    chain = Chain(6, cutoff=2)
    env, seen = local.parallel_env(chain), {}
    for links in exact.mdp(chain).decision_states:
        views, infos = env.reset(options={"links": links})
        for k, agent in enumerate(env.agents, 1):
            own = tuple(next((link[2] for link in links if link[end] == k), None) for end in (1, 0))
            seen.setdefault(own, set()).add((*views[agent], *infos[agent]["action_mask"]))
    assert [len(views) for views in seen.values()] == [1] * 16
    assert len(set.union(*seen.values())) == 16
    assert seen[1, None] == {(1, 0.5, 0, 0, 1, 0)}


def test_it_is_the_global_environment_with_a_shared_reward():
    team, whole = local.parallel_env(), gym.make("RepeaterChain-v0")
    team.reset(seed=3)
    whole.reset(seed=3)
    while team.agents:
        _, rewards, ended, _, _ = team.step(dict(zip(NODES, (1, np.int64(1), True), strict=True)))
        obs, reward, delivered, _, _ = whole.step(7)
        assert (rewards, ended) == (dict.fromkeys(NODES, reward), dict.fromkeys(NODES, delivered))
        assert np.array_equal(team.state(), obs)


def test_a_teams_exact_time_is_what_it_averages_in_the_parallel_environment():
    agents = {
        "node_1": lambda view: 1,
        "node_2": lambda view: int(view[1] > 0),
        "node_3": lambda view: 1,
    }
    env, times = local.parallel_env(), []
    env.reset(seed=0)
    for _ in range(1500):
        views, slots = env.reset()[0], 0
        while env.agents:
            views, slots = (
                env.step({agent: agents[agent](views[agent]) for agent in NODES})[0],
                slots + 1,
            )
        times.append(slots)
    score = exact.score(Chain(), policies.local(Chain(), agents))
    assert np.mean(times) == approx(score.delivery_time, abs=4 * stats.sem(times))


def test_teams_that_are_named_policies():
    coin = policies.stochastic(lambda views: np.full((len(views), 2), 0.5))
    for agent, time in ((lambda view: 1, 9.346904638), (coin, 25.90775385)):
        team = policies.local(Chain(), dict.fromkeys(NODES, agent))
        assert exact.evaluate(Chain(), team).delivery_time == approx(time)


def test_bad_teams_chains_and_actions():
    with pytest.raises(ValueError, match="node_3"):
        policies.local(Chain(), {"node_1": int})
    for fields in ({"n": 2}, {"discard": True}):
        with pytest.raises(ValueError, match="local agents"):
            local.parallel_env(**fields)
    env = local.parallel_env()
    env.reset()
    for actions in ({"node_1": 1}, dict.fromkeys(NODES, 2)):
        with pytest.raises(ValueError, match="Give"):
            env.step(actions)


def test_the_search_does_as_well_as_trying_every_table_for_the_middle_node():
    def time(swaps_at):
        table = np.zeros((3, 3), int)
        for ages in swaps_at:
            table[ages] = 1
        middle = policies.batched(lambda views: table[tuple((2 * views[:, 1::2].T).astype(int))])
        ends = policies.batched(lambda views: np.ones(len(views), int))
        team = policies.local(Chain(), {"node_1": ends, "node_2": middle, "node_3": ends})
        return exact.evaluate(Chain(), team).delivery_time

    best = min(map(time, plain.subsets(list(np.ndindex(3, 3)))))
    score = exact.score(Chain(), baselines.search_local(Chain(), restarts=1))
    assert score.optimal < score.delivery_time <= best * (1 + 1e-8) < 9.3


def test_the_shared_network_beats_swap_asap_where_waiting_helps():
    team = baselines.train_local(Chain(), steps=600_000)
    assert 0 < exact.score(Chain(), team).gap < 0.1238
