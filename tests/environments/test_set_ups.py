"""What users' own configs, recorders and curricula ask of the three environments."""

import copy
import pickle
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from repeater_gym import TASKS, Chain, local
from repeater_gym.drawing import render

ID = "RepeaterChain-v0"
KEY = Chain.for_key(4, (0.9, 0.5, 0.7), 0.5, f_new=0.99, tau=50)
MAKERS = {
    "single": lambda **options: gym.make(ID, **options),
    "vector": lambda **options: gym.make_vec(ID, 3, **options),
    "local": local.parallel_env,
}
each_form = pytest.mark.parametrize("form", MAKERS)


def swap_all(env):
    if isinstance(env, local.LocalEnv):
        return env.step(dict.fromkeys(env.possible_agents, 1))
    return env.step(np.full(env.action_space.shape, 2 ** (env.unwrapped.chain.n - 2) - 1)[()])


def history(env, steps=40, seed=0):
    env.reset(seed=seed)
    return [swap_all(env)[:2] for _ in range(steps)]


@each_form
def test_a_new_p_and_p_s_hold_from_the_next_step(form):
    env = MAKERS[form](p=1e-9, p_s=1e-9, continuing=True)
    env.reset(seed=0)
    env.unwrapped.chain = Chain(p=1, p_s=1)
    rewards = [swap_all(env)[1] for _ in range(4)]
    assert [min(r.values()) if form == "local" else np.min(r) for r in rewards] == [0, 1, 1, 1]
    env.unwrapped.chain = {"p": "0.4"}
    assert env.unwrapped.chain == Chain(p=0.4, p_s=1)
    np.testing.assert_equal(history(env), history(MAKERS[form](p=0.4, p_s=1, continuing=True)))


@each_form
@pytest.mark.parametrize(
    "change", [{"n": 4}, {"cutoff": 3}, {"discard": True}, {"swap_age": "sum"}]
)
def test_any_other_new_chain_is_refused_by_its_field(form, change):
    env = MAKERS[form]().unwrapped
    with pytest.raises(ValueError, match=rf"chain has {next(iter(change))}=.*Only p and p_s"):
        env.chain = Chain(p=0.5, **change)
    with pytest.raises(TypeError, match="chain is None"):
        env.chain = None
    assert env.chain == Chain()


def test_a_curriculum_through_gymnasiums_own_setters_leaves_copies_alone():
    envs = gym.make_vec(ID, 2, "sync", chain=KEY)
    twin = copy.copy(envs.envs[0].unwrapped)
    envs.set_attr("chain", replace(KEY, p=1))
    assert [env.unwrapped.chain.p for env in envs.envs] == [1, 1]
    assert twin.chain == KEY
    with pytest.raises(ValueError, match="objective"):
        envs.set_attr("chain", replace(KEY, objective=None))


@pytest.mark.parametrize("name", ["env", "vector-env", "local-env"])
def test_the_chain_of_a_pickle_of_0_1_can_be_set(name):
    env = pickle.loads((Path(__file__).parents[1] / f"data/0.1/{name}.pickle").read_bytes())
    other = env.unwrapped.chain = replace(env.unwrapped.chain, p=0.123)
    assert pickle.loads(pickle.dumps(env)).unwrapped.chain == other


def layout(info):
    if isinstance(info, dict):
        return {key: layout(value) for key, value in info.items()}
    return np.shape(info), np.asarray(info).dtype


@pytest.mark.parametrize(
    ("form", "options"),
    [
        ("single", {}),
        ("local", {}),
        ("single", {"chain": KEY, "f_new": None, "tau": None}),
        *(
            ("vector", {"autoreset_mode": mode, "continuing": False, "max_episode_steps": 9})
            for mode in (AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP)
        ),
    ],
)
def test_a_steady_info_keeps_its_keys_shapes_and_types(form, options):
    options = {"continuing": True, "f_new": 0.97, "tau": 20} | options
    steady, usual = (MAKERS[form](steady_info=on, **options) for on in (True, False))
    first, _ = layout(steady.reset(seed=0)[1]), usual.reset(seed=0)
    seen = set()
    for _ in range(60):
        ours, theirs = swap_all(steady)[4], swap_all(usual)[4]
        assert layout(ours) == first
        if form == "local":
            ours, theirs = ours["node_1"], theirs["node_1"]
        assert np.array_equal(ours["fidelity"], theirs.get("fidelity", 0))
        seen |= {*np.ravel(ours.get("final_info", ours)["fidelity"] > 0)}
    assert seen == {False, True}


def test_a_column_of_actions_is_taken():
    column, flat = (gym.make_vec(ID, 4) for _ in range(2))
    column.reset(seed=0), flat.reset(seed=0)
    for actions in np.random.default_rng(0).integers(8, size=(20, 4)):
        np.testing.assert_equal(column.step(actions[:, None]), flat.step(actions))
    for wrong in (np.zeros((4, 2), int), np.zeros((1, 4), int), np.zeros((2, 2), int)):
        with pytest.raises(ValueError, match="Give"):
            column.step(wrong)
    with pytest.raises(ValueError, match=r"action is \[8\]"):
        column.step([[0], [8], [0], [0]])


@pytest.mark.parametrize(
    ("mode", "action"),
    [("discrete", [5]), ("multibinary", [[1, 0, 1]]), ("multibinary", [[1], [0], [1]])],
)
def test_one_action_in_a_batch_of_its_own_is_taken(mode, action):
    env = gym.make(ID, action_mode=mode, p=1, p_s=1)
    env.reset(seed=0)
    env.step(np.array(action))
    assert env.unwrapped.links == ((0, 2, 1), (2, 4, 1))


@pytest.mark.parametrize("chain", [Chain(4, (0.9, 0.3, 0.6), 0.5, None), KEY])
@pytest.mark.parametrize(("form", "make"), [("single", gym.make), ("vector", gym.make_vec)])
def test_a_spec_made_with_a_chain_survives_json(form, make, chain):
    env = MAKERS[form](chain=chain, continuing=True)
    again = make(EnvSpec.from_json(env.spec.to_json()))
    assert again.unwrapped.chain == chain
    np.testing.assert_equal(history(again), history(env))


@each_form
def test_a_configs_nested_mappings_and_text_make_a_chain(form):
    key = MappingProxyType({"f_new": "0.99", "tau": "5e1"})
    fields = {"n": "4", "p": ["9e-1", 0.5, 0.7], "cutoff": 10, "swap_age": "sum", "objective": key}
    for options in ({"chain": MappingProxyType(fields)}, fields):
        env = MAKERS[form](continuing="true", **options)
        assert env.unwrapped.chain == replace(KEY, discard=False)


@each_form
@pytest.mark.parametrize("beside", [{}, {"chain": Chain()}])
def test_an_unknown_keyword_is_refused_in_pythons_words(form, beside):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        MAKERS[form](frameskip=1, **beside)


@each_form
def test_an_option_of_reset_is_taken_or_refused(form):
    env, links = MAKERS[form](), ((0, 2, 1),)
    env.reset(options={"Links": links})
    assert env.unwrapped.links == ((links,) * 3 if form == "vector" else links)
    for wrong in ({"link": links}, {"links": links, "LINKS": []}, links, {0: links}):
        with pytest.raises(ValueError, match="options"):
            env.reset(options=wrong)


def test_a_reset_mask_is_taken_however_it_is_spelled():
    envs = gym.make_vec(ID, 2, p=1)
    envs.reset(options={"links": []})
    envs.reset(options={"Reset-Mask": np.array([False, True])})
    assert [len(links) for links in envs.links] == [0, 4]


@pytest.mark.parametrize("n", [2, 3, 6, 21, 49])
def test_frames_have_even_sizes(n):
    height, width, _ = render.as_image(Chain(n), ()).shape
    assert (height % 2, width % 2) == (0, 0)


@pytest.mark.parametrize("name", TASKS)
def test_each_task_has_an_id(name):
    for make in (gym.make, gym.make_vec):
        env = make(f"RepeaterChain-{name}-v0")
        assert env.unwrapped.chain == TASKS[name].chain
    flags = isinstance(env.single_action_space, gym.spaces.MultiBinary)
    assert flags == (name in ("open-17", "open-33"))
    assert gym.make(f"RepeaterChain-{name}-v0", p=0.25).unwrapped.chain.p == 0.25
