from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from repeater_gym import cutoff_for_fidelity
from repeater_gym.cli import parsing


def test_solve_prints_a_table_or_one_json_object(cli):
    assert "8.3166" in cli("solve").out
    found = cli(
        "solve --n 5 --p 0.9,0.3,0.6,0.8 --p-s 0.5,1,0.7 --cutoff 3 --method policy --json"
    ).json
    assert found["delivery_time"] == approx(8.860117557, abs=found["error_bound"] + 1e-9)
    assert cli("solve --discard --json").json["delivery_time"] == approx(8.307937428)


@pytest.mark.parametrize("none", ["none", "None", "inf"])
def test_no_cutoff_and_loose_spelling(cli, none):
    found = cli(f"evaluate swap_asap --cutoff {none} --json").json
    assert (found["delivery_time"], found["optimal"]) == approx((9.305596655, 8.222773027))


def test_inf_is_null(cli):
    found = cli("evaluate doubling --cutoff 0 --json --mistakes 1").json
    assert (found["delivery_time"], found["gap"], found["mistakes"][0]["cost"]) == (
        None,
        None,
        None,
    )


def test_a_saved_solution_is_scored_on_its_own_chain_or_one_like_it(cli):
    assert cli("solve --p 0.3 --out best.npz --csv best.csv --json").json[
        "delivery_time"
    ] == approx(95.50246913)
    assert Path("best.csv").read_text().startswith("links,swap,slots_to_delivery\n,,")
    assert cli("evaluate best.npz --json").json["gap"] == 0
    assert cli("evaluate best.npz --p 0.9 --json").json["gap"] > 0
    assert (
        "made for cutoff=2, but the chain has cutoff=3" in cli("evaluate best.npz --cutoff 3").err
    )


def test_mistakes_are_drawn_as_little_chains(cli):
    printed = cli("evaluate swap-asap --mistakes 2").out
    assert printed.count("╭──0──╮ ╭──0──╮ ╭──0──╮ ╭──0──╮") == 1
    assert "It swaps at 1, 2, 3; the optimum swaps at 1, 3." in printed
    assert printed.count("It ") == 2


def test_fidelity_stands_in_for_the_cutoff(cli):
    chain = cli("solve --n 4 --f-new 0.98 --f-min 0.8 --tau 50 --json").json["chain"]
    assert chain["cutoff"] == cutoff_for_fidelity(n=4, f_new=0.98, f_min=0.8, tau=50) == 3


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("solve --p 0,9", "decimal comma"),
        ("solve --n 3 --p-s 1,0", "p_s"),
        ("solve --tau 1,5 --f-new 0.99 --f-min 0.8", "decimal comma"),
        ("solve --p 90", "p is 90"),
        ("solve --p nan", "--p is 'nan'"),
        ("solve --p 0.9,0.8", "p has 2 values"),
        ("solve --cutoff 2.5", "cutoff is 2.5"),
        ("solve --cutoff never", "or none"),
        ("solve --n 1000000000", "past the limit"),
        ("solve --n 30 --cutoff 10", "simulate"),
        ("solve --method newton", "value, policy"),
        ("solve --out .", "is a folder"),
        ("solve --f-new 0.9", "all three"),
        ("solve --f-new 0.9 --f-min 0.89 --tau 5", "at best"),
        ("evaluate swap-asap --n 5 --cutoff 50000", "too large"),
        ("evaluate asap", "Give one of: swap-asap"),
        ("evaluate gone.npz", "no such file"),
        ("evaluate nested --mistakes -1", "--mistakes is -1"),
        ("train sac", "ppo, dqn"),
        ("train ppo --task nested-5 --n 4", "Both --task and a chain"),
        ("train ppo --steps 0", "--steps is 0"),
        ("sweep --p 0.9:0.3:0.1", "START ≤ STOP"),
        ("sweep --p 0.1:0.9", "START:STOP:STEP"),
        ("sweep --p 0.1:0.9:1e-12", "limit"),
    ],
)
def test_bad_input_gets_one_line_on_stderr(cli, line, words):
    ran = cli(line)
    assert (ran.code, ran.out, ran.err.count("\n")) == (2, "", 1)
    assert words in ran.err
    assert not list(Path().iterdir())


@given(st.integers(1, 99), st.integers(0, 30), st.integers(1, 20))
def test_a_range_includes_both_ends_with_no_drift(start, count, step):
    text = f"{start / 100}:{(start + count * step) / 100}:{step / 100}"
    assert [*map(float, parsing.spread("--p", [text], needs_step=True))] == [
        (start + k * step) / 100 for k in range(count + 1)
    ]


pieces = st.sampled_from([*"0159.,:-+e _٣", "e999", "e-999", "inf", "nan", "none", "9" * 400])


@given(
    st.lists(pieces, max_size=8).map("".join) | st.text(max_size=5),
    st.sampled_from([parsing.number, parsing.cutoff, parsing.one_or_each]),
)
@settings(max_examples=1500)
def test_fuzzed_text_is_parsed_or_refused_by_its_flag(text, parse):
    try:
        values = [parse("--x", one) for one in parsing.spread("--x", [text], False)]
    except ValueError as error:
        assert str(error).startswith("--x is ")
    else:
        assert values
        if not {*":,"} & {*text} and values != [None]:
            assert float(values[0]) == float(text)


def test_after_compile_an_ordinary_program_compiles_nothing(cli, python):
    assert cli("compile").code == 0
    printed = python("""
        import gymnasium as gym
        from numba.core import event
        from repeater_gym import Chain, exact, simulate

        with event.install_recorder("numba:compile") as recorder:
            env = gym.make("RepeaterChain-v0", n=6)
            env.reset(), env.step(3)
            exact.score(Chain(6, discard=True), lambda obs: 15), simulate(Chain(12), "pairing", 5)
        print([one.data["dispatcher"] for _, one in recorder.buffer])
    """)
    assert printed == "[]\n"
