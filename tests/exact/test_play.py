"""`estimate_gap`, and agents with a memory. `benchmarks/by_play.py` has the large studies."""

import math

import numpy as np
import plain
import pytest
from pytest import approx

from repeater_gym import TASKS, Chain, exact, policies, simulate

KEY = Chain.for_key(4, 0.5, 0.8, f_new=0.98, tau=15)
FOUR = Chain(4, 0.6, 0.5, 2)
OTHER_FORMS = {"observation": "ages", "action_mode": "multibinary"}


def holds(found, gap):
    return found.interval[0] <= gap <= found.interval[1]


def width(found):
    return found.interval[1] - found.interval[0]


def counting(action, **options):
    """An agent that plays `action(slots since its start)`, whatever it sees."""

    def f(obs, count, starts):
        count = np.where(starts, 0, 0 if count is None else count + 1)
        return action(count), count

    return policies.recurrent(f, **options)


def in_turns(count):
    return np.array([1, 3, 2])[count % 3]


def time_in_turns(continuing):
    """By the plain rules: an agent that counts slots is a policy of (links, count)."""
    states = [(links, count) for links in plain.decision_states(FOUR) for count in range(3)]
    index = {state: i for i, state in enumerate(states)}
    moves, delivers = np.zeros((len(states), len(states))), np.zeros(len(states))
    for (links, count), i in index.items():
        for after, probability in plain.step(FOUR, links, int(in_turns(count))).items():
            ends = after == plain.DELIVERED
            delivers[i] += probability * ends
            then = 0 if ends and not continuing else (count + 1) % 3
            for new, also in (plain.open_slot(FOUR, ()) if ends else {after: 1}).items():
                moves[i, index[new, then]] += probability * also
    balance = np.vstack([moves.T - np.eye(len(states)), np.ones(len(states))])
    shares = np.linalg.lstsq(balance, np.eye(len(states) + 1)[-1])[0]
    return 1 / (shares @ delivers)


def test_an_agent_that_counts_slots_has_the_gap_of_a_policy_of_a_larger_state():
    best, times = plain.from_empty(FOUR, plain.optimal_times(FOUR)), {}
    for continuing in (False, True):
        time = times[continuing] = time_in_turns(continuing)
        agent = counting(in_turns, continuing=continuing)
        found = exact.estimate_gap(FOUR, agent, 400_000, 0)
        assert holds(found, time / best - 1)
        low, high = simulate(FOUR, agent, 5_000, 0).interval
        assert low < time < high
    assert not holds(found, times[False] / best - 1)


@pytest.mark.parametrize(
    ("chain", "policy", "options"),
    [
        (Chain(), "nested", {}),
        (Chain(), "random", {}),
        (KEY, "swap-asap", {}),
        (Chain(4, (0.9, 0.3, 0.6), 0.7, None), "wait-for-all", {}),
        (Chain(4, 0.5, 0.5, 3, discard=True), lambda obs: 0b00111, {}),
        (Chain(), policies.batched(lambda obs: obs[:, :3] >= 0), OTHER_FORMS),
        (FOUR, policies.stochastic(lambda obs: np.tile([0.1, 0.1, 0, 0.8], (len(obs), 1))), {}),
    ],
)  # fmt: skip
def test_the_estimate_agrees_with_the_exact_score(chain, policy, options):
    found = exact.estimate_gap(chain, policy, 50_001, 1, **options)
    gap = exact.score(chain, policy, **options).gap
    assert holds(found, gap)
    assert width(found) < 0.4 * gap
    assert found.steps == 50_001
    assert found.gap == approx(found.regret / (found.steps - found.regret))


def test_a_seed_repeats_an_estimate():
    first, again, other = (exact.estimate_gap(FOUR, "random", 2000, seed) for seed in (0, 0, 1))
    assert first == again != other


@pytest.mark.parametrize("chain", [Chain(), KEY, Chain(2), Chain(5, 1, 1, 2)])
def test_an_agent_that_made_no_mistake_may_still_make_rare_ones(chain):
    found = exact.estimate_gap(chain, exact.solve(chain), 20_000, 0)
    assert (found.gap, found.regret, found.interval[0]) == (0, 0, 0)
    assert 0 < found.interval[1] < 0.01


@pytest.mark.parametrize("chain", [Chain(), KEY, Chain(4, 1, 1, 2), Chain(4, 0.5, 0.5, None)])
def test_an_agent_that_never_delivers_has_an_interval_up_to_infinity(chain):
    found = exact.estimate_gap(chain, lambda obs: 0, 10_000, 0)
    assert 3 < found.interval[0] < found.interval[1] == math.inf
    assert "may never" in found.assumptions[0]


def test_so_has_one_that_gives_up_after_some_deliveries():
    found = exact.estimate_gap(FOUR, counting(lambda count: 3 * (count < 45)), 40_000, 0)
    assert found.gap < 2
    assert found.interval[1] == math.inf


def test_intervals_hold_where_an_episode_outlasts_the_run_and_where_mistakes_are_rare():
    sparse, rare = TASKS["sparse-6"].chain, Chain(3, 0.9, 0.5, 0)
    seldom = policies.stochastic(lambda obs: np.tile([0.002, 0.998], (len(obs), 1)))
    for chain, policy, steps in ((sparse, "swap-asap", 200), (rare, seldom, 600)):
        gap = exact.score(chain, policy).gap
        held = [holds(exact.estimate_gap(chain, policy, steps, seed), gap) for seed in range(40)]
        assert sum(held) >= 38


def test_it_is_ten_times_as_sharp_as_timing_the_same_steps():
    chain = TASKS["patient-5"].chain
    found, best = exact.estimate_gap(chain, "swap-asap", 200_000, 0), exact.solve(chain)
    low, high = simulate(chain, "swap-asap", int(200_000 / best.delivery_time), 0).interval
    assert 10 * width(found) < (high - low) / best.delivery_time


def test_episodes_that_are_cut_short_are_warned_of_and_fidelity_is_reported():
    with pytest.warns(RuntimeWarning, match="episodes were cut short") as caught:
        found = exact.estimate_gap(FOUR, "swap-asap", 5000, 0, max_slots=5)
    assert (caught[0].filename, found.fidelity) == (__file__, None)
    noise = {"f_new": 0.9, "tau": 5}
    found = exact.estimate_gap(KEY, "swap-asap", 20_000, 0, **noise)
    assert found.fidelity == approx(exact.evaluate(KEY, "swap-asap").fidelity(**noise), abs=0.005)


@pytest.mark.parametrize("continuing", [False, True])
@pytest.mark.parametrize("play", [exact.estimate_gap, simulate])
def test_a_recurrent_function_sees_every_slot_of_rows_that_keep_their_places(play, continuing):
    calls = []

    def f(obs, state, starts):
        assert state == (len(calls) or None)
        calls.append((obs, starts))
        return np.ones(len(obs), int), len(calls)

    # With sure swaps and no cutoff, a link stays until both are there, and then they deliver.
    play(Chain(3, 0.4, 1, None), policies.recurrent(f, continuing=continuing), 2000, 0)
    obs, starts = map(np.stack, zip(*calls, strict=True))
    held = obs[:, :, [0, 8]] == 1
    delivered = held[:-1].all(axis=2)
    assert starts.shape[1] > 1
    assert starts[0].all()
    assert np.array_equal(starts[1:], delivered & (not continuing))
    assert (held[1:] >= held[:-1])[~delivered].all()


def test_what_cannot_work_is_refused_with_the_way_that_does():
    for call in (exact.evaluate, exact.score):
        with pytest.raises(ValueError, match=r"recurrent.*estimate_gap"):
            call(FOUR, counting(in_turns))
    with pytest.raises(ValueError, match="Return a pair"):
        exact.estimate_gap(FOUR, policies.recurrent(lambda obs, *_: np.zeros(len(obs), int)))
    with pytest.raises(ValueError, match="The action is 4"):
        exact.estimate_gap(FOUR, counting(lambda count: count), 100)
    with pytest.raises(ValueError, match="steps is 0"):
        exact.estimate_gap(FOUR, "nested", 0)
    with pytest.raises(ValueError, match="optimum is for n=5"):
        exact.estimate_gap(FOUR, "nested", optimum=exact.solve(Chain()))
    with pytest.raises(exact.TooLargeError, match="simulate"):
        exact.estimate_gap(Chain(30), "nested")
    with pytest.raises(TypeError, match="f is 3"):
        policies.recurrent(3)
    with pytest.raises(ValueError, match="continuing is 'yes'"):
        policies.recurrent(print, continuing="yes")


@pytest.mark.parametrize("kind", ["batched", "stochastic", "local"])
def test_a_function_that_compiles_for_each_shape_meets_few(kind):
    chain, shapes = Chain(5, 0.6, 0.8, 5), set()

    def answering(row):
        return lambda obs: shapes.add(obs.shape) or np.array([row] * len(obs))

    member = policies.batched(answering(1))
    policy = {
        "batched": policies.batched(answering(7)),
        "stochastic": policies.stochastic(answering(np.eye(8)[7])),
        "local": policies.local(chain, {f"node_{k}": member for k in (1, 2, 3)}),
    }[kind]
    run, time = simulate(chain, policy, 3000, 0), exact.evaluate(chain, policy).delivery_time
    exact.estimate_gap(chain, policy, 10_000, 0)
    assert len(shapes) <= 4
    assert np.array_equal(run.times, simulate(chain, "swap-asap", 3000, 0).times)
    assert time == approx(exact.evaluate(chain, "swap-asap").delivery_time)
