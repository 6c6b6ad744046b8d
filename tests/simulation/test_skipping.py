import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from repeater_gym import Chain, exact, policies, simulate


def fits_exact_distribution(chain, policy, episodes=20_000):
    """The probability of so large a χ², over ten ranges of about equal weight."""
    truth, times = exact.evaluate(chain, policy), simulate(chain, policy, episodes, 0).times
    edges = np.unique([int(truth.quantile(q / 10)) for q in range(1, 10)])
    probabilities = np.diff([0, *truth.pmf(edges[-1]).cumsum()[edges - 1], 1])
    counts = np.bincount(np.searchsorted(edges, times), minlength=len(probabilities))
    return stats.chisquare(counts, probabilities * episodes).pvalue


@given(
    st.lists(st.sampled_from([0.04, 0.3, 0.6, 1]), min_size=1, max_size=3),
    st.integers(0, 3),
    st.sampled_from([0, 1, 2, 6, None]),
    st.booleans(),
    st.sampled_from(["max", "sum"]),
    st.sampled_from([*policies.NAMES, "optimal"]),
)
def test_skipping_leaves_the_distribution_as_it_is(others, place, cutoff, discard, rule, name):
    p = [*others[:place], 0.045, *others[place:]]
    chain = Chain(len(p) + 1, p, 0.8, cutoff, discard, rule)
    policy = exact.solve(chain).policy if name == "optimal" else name
    assume(exact.evaluate(chain, policy).delivery_time < 400)
    assert fits_exact_distribution(chain, policy, 5000) > 1e-4


@pytest.mark.parametrize("name", ["swap-asap", "doubling", "random"])
def test_so_it_does_over_long_waits(name):
    assert fits_exact_distribution(Chain(4, 0.03, 0.7, 20), name) > 1e-3


def test_storage_time_grows_in_the_slots_that_are_skipped():
    run = simulate(Chain(3, (1, 1e-4), 1, None), "swap-asap", 200, 0, f_new=1, tau=1e4)
    assert run.fidelities == approx(0.25 + 0.75 * np.exp(-(run.times - 1) / 1e4))


def test_by_default_episodes_of_a_billion_slots_finish():
    run = simulate(Chain(3, 1e-9, 0.5, None), "swap-asap", 20_000, 0)
    assert (run.unfinished, run.mean) == (0, approx(1.5 / 1e-9 / 0.5, rel=0.03))


def test_a_skip_stops_at_max_slots():
    with pytest.warns(RuntimeWarning, match="cut short at max_slots=5"):
        run = simulate(Chain(2, 0.04), "swap-asap", 50_000, 0, max_slots=5)
    assert np.bincount(run.times)[1:] / 50_000 == approx(0.04 * 0.96 ** np.arange(5), rel=0.1)


def test_a_rare_delivery_is_not_given_up_for_the_slots_that_were_skipped():
    with pytest.warns(RuntimeWarning, match="cut short"):
        run = simulate(Chain(2, 1e-11), "swap-asap", 20_000, 0, max_slots=10**9)
    assert len(run.times) == approx(-20_000 * math.expm1(-0.01), rel=0.25)


def test_a_solution_that_waits_with_no_cutoff_skips_too():
    best = exact.solve(Chain(5, 1e-7, 0.5, None))
    run = simulate(best.chain, best.policy, 20_000, 0)
    assert (run.unfinished, run.mean) == (0, approx(best.delivery_time, rel=0.03))
