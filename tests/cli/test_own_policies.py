"""`evaluate` and `simulate`, of users' own files."""

import shutil
import sys
from pathlib import Path

import pytest
from pytest import approx

DATA = Path(__file__).parents[1] / "data"
SWAP_ASAP = 9.346904638  # on the default chain


def test_simulate_brackets_the_exact_time_and_repeats_with_its_seed(cli):
    found = cli("simulate swap-asap --episodes 2e4 --seed 3 --json").json
    low, high = found["interval"]
    assert low < SWAP_ASAP < high < low + 0.3
    assert (found["unfinished"], found["estimate"]) == (0, True)
    assert found["rate"] == approx(1 / found["delivery_time"])
    printed = cli("simulate swap-asap --n 40 --p 1 --p-s 0.99 --episodes 50").out
    seed = printed.split("--seed ")[1].rstrip(".\n")
    assert "estimate" in printed
    assert (
        cli(f"simulate swap-asap --n 40 --p 1 --p-s 0.99 --episodes 50 --seed {seed}").out
        == printed
    )


@pytest.mark.filterwarnings("ignore:.*unfinished")
def test_episodes_that_do_not_finish_are_counted_in_the_table_too(cli):
    line = "simulate doubling --cutoff 0 --episodes 5 --max-slots 10"
    found = cli(f"{line} --json").json
    assert (found["unfinished"], found["delivery_time"]) == (5, None)
    assert "None of them finished" in cli(line).out
    line = "simulate nested --max-slots 5 --episodes 50 --seed 0"
    assert f"{cli(f'{line} --json').json['unfinished']} did not finish" in cli(line).out


def test_a_users_file_runs_as_a_program_beside_its_modules(cli):
    Path("lab").mkdir()
    Path("lab/front_bits.py").write_text("ALL = 7")
    Path("lab/mine.py").write_text(
        "import argparse, dataclasses\n"
        "from repeater_gym import Chain, policies\n"
        "argparse.ArgumentParser().parse_args()\n"
        "print('loading')\n"
        "@dataclasses.dataclass\n"
        "class Agent:\n"
        "    def act(self, obs):\n"
        "        import front_bits\n"
        "        print('acting')\n"
        "        return front_bits.ALL\n"
        "agent = Agent()\n"
        "flags = lambda ages: [1] * 3 if len(ages) == 10 else None\n"
        "rule = policies.from_rule(Chain(3, 1, 0.25), lambda links: [1])\n"
        "if __name__ == '__main__':\n"
        "    raise RuntimeError('training')\n"
    )
    before = sys.path.copy()
    ran = cli("evaluate lab/mine.py:agent.act --json")
    assert (ran.json["delivery_time"], ran.err[:15]) == (approx(SWAP_ASAP), "loading\nacting\n")
    line = "lab/mine.py:flags --action-mode multibinary --observation ages --json"
    assert cli(f"evaluate {line}").json["delivery_time"] == approx(SWAP_ASAP)
    low, high = cli(f"simulate {line} --seed 0 --episodes 500").json["interval"]
    assert low < SWAP_ASAP < high
    assert cli("evaluate lab/mine.py:rule --json").json["delivery_time"] == approx(4)
    assert sys.path == before


@pytest.mark.parametrize("command", ["evaluate", "simulate"])
@pytest.mark.parametrize(
    ("source", "name", "words"),
    [
        ("def act(obs):\n    return 1 // 0", ":act", "mine.py, line 2, in act: ZeroDivisionError"),
        ("def act(obs):\n    return obs.reshape(7)", ":act", "line 2, in act: ValueError: cannot"),
        ("\nimport no_such_thing", ":act", "mine.py, line 2: ModuleNotFoundError"),
        ("x = 1\ndef act(:", ":act", "mine.py, line 2: SyntaxError"),
        ("import sys\nsys.exit(0)", ":act", "mine.py, line 2: SystemExit"),
        ("import front_bad\nact = lambda o: front_bad.f()", ":act", "front_bad.py, line 1, in f"),
        ("def act(obs, mask): ...", ":act", "mine.py:act: TypeError: act() missing"),
        ("def act(obs): return 8", ":act", "mine.py:act: The action is 8"),
        ("act = 3", ":act", "mine.py:act: TypeError: policy is 3"),
        ("from os import getcwd\ndef act(obs): ...", ":akt", "mine.py defines no 'akt'"),
        ("from os.path import join\ndef act(obs): ...", "", "mine.py:NAME, with one of: act."),
        ("", "c:act", "no such file"),
    ],
)
def test_a_fault_in_a_users_file_is_pointed_at(cli, command, source, name, words):
    Path("mine.py").write_text(source)
    Path("front_bad.py").write_text("def f(): raise KeyError('[bold]')")
    sys.modules.pop("front_bad", None)
    ran = cli(f"{command} mine.py{name}")
    assert (ran.code, ran.out, ran.err.count("\n")) == (2, "", 1)
    assert words in ran.err


def test_an_error_in_training_says_where_the_model_so_far_is(cli, monkeypatch):
    def fail(model, *_):
        model.num_timesteps = 1
        raise OSError("The disk is gone.")

    monkeypatch.setattr("repeater_gym.baselines.training.learn", fail)
    ran = cli("train ppo --n 3 --steps 1 --out run")
    assert ran.err.startswith("Error: The disk is gone.\nThe model so far")
    assert Path(ran.err.split()[-1]).is_file()


def test_a_folder_gives_its_models_chain_and_a_file_with_none_says_what_was_assumed(cli):
    from stable_baselines3 import PPO

    Path("run").mkdir()
    assert "no model.zip" in cli("evaluate run").err
    shutil.copy(DATA / "ppo-0.1.zip", "run/model.zip")
    exactly = cli("evaluate run --json").json
    found = cli("simulate run --episodes 300 --seed 0 --json").json
    assert found["chain"] == exactly["chain"]
    assert found["interval"][0] < exactly["delivery_time"] < found["interval"][1]
    assert "record its chain" not in str(exactly["assumptions"])
    PPO("MlpPolicy", "repeater_gym:RepeaterChain-v0", seed=0).save("theirs.zip")
    for command in ("evaluate theirs.zip", "simulate theirs.zip --stochastic --episodes 9"):
        assert "assumed to be n=5, p=0.9, p_s=0.5, cutoff=2" in cli(command).out
        assert "assumed to be" in cli(f"{command} --json").json["assumptions"][0]
