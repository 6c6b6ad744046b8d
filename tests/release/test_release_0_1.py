"""Release 0.1's promises, as `pins.py` recorded them from commit 6cd41b1."""

import json
import pickle
import sys
from pathlib import Path

import gymnasium as gym
import pins
import pytest
from gymnasium.envs.registration import EnvSpec
from pytest import approx
from stable_baselines3 import DQN, PPO

DATA = Path(__file__).parents[1] / "data"
PINNED = json.loads((DATA / "0.1" / "pins.json").read_text("utf-8"))
WITH_BYTECODE = ("batched policy", "rule policy", "team")


def test_a_seed_gives_what_it_gave():
    assert pins.trajectories() == PINNED["seeds"]


@pytest.mark.parametrize("name", PINNED["stored"])
def test_a_pickle_opens_and_does_what_it_did(name):
    if name in WITH_BYTECODE and sys.version_info[:2] != (3, 11):
        pytest.skip("cloudpickle stored Python 3.11's bytecode")
    thing = pickle.loads((DATA / "0.1" / f"{name.replace(' ', '-')}.pickle").read_bytes())
    expected = PINNED["stored"][name]
    assert repr(thing)
    assert pins.behaviour(name, thing) == (
        expected if isinstance(expected, str) else approx(expected, rel=1e-8)
    )


@pytest.mark.parametrize(("name", "make"), [("single", gym.make), ("vector", gym.make_vec)])
def test_an_env_spec_makes_the_same_environment(name, make):
    text, expected = PINNED["specs"][name]
    assert pins.seeded(make(EnvSpec.from_json(text))) == expected


@pytest.mark.parametrize(("name", "kind"), [("ppo", PPO), ("dqn", DQN)])
def test_a_model_acts_as_it_did(name, kind):
    assert pins.acts(kind.load(DATA / f"{name}-0.1.zip")) == PINNED["models"][name]


def test_every_name_argument_and_flag_is_still_there():
    now = pins.surface()
    assert PINNED["surface"].keys() <= now.keys()
    for name, before in PINNED["surface"].items():
        places = [one[0] for one in before if one[1] == "POSITIONAL_OR_KEYWORD"]
        assert [one[0] for one in now[name]][: len(places)] == places, name
        for argument in before:
            if (name, argument[0]) != ("repeater_gym.simulate", "max_slots"):  # a limit may rise
                assert argument in now[name], name
        old = {one[0] for one in before}
        required = [one for one in now[name] if one[2] is None and not one[1].startswith("VAR")]
        assert {one[0] for one in required} <= old, name


def test_the_paths_that_the_manual_imports(python):
    assert (
        python("""
        import gymnasium as gym
        gym.make("repeater_gym:RepeaterChain-v0")
        import repeater_gym.baselines, repeater_gym.exact, repeater_gym.local, repeater_gym.policies
        from repeater_gym.baselines import training
        from repeater_gym.baselines.adapter import RepeaterVecEnv
        from repeater_gym.cli import main
        from repeater_gym.env import RepeaterChainEnv
        from repeater_gym.vector import RepeaterChainVectorEnv
        print("found")
    """)
        == "found\n"
    )
