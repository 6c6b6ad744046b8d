import collections
import dataclasses
import math

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from repeater_gym import Chain, SecretKey, cutoff_for_fidelity, exact, secret_fraction


def test_what_loops_over_numpy_grids_produce_is_accepted():
    chain = Chain(n=np.int64(5), p=np.array([0.9, 0.3, 0.6, 0.8]), p_s=1, cutoff=2.0)
    assert chain == Chain(5, (0.9, 0.3, 0.6, 0.8), 1.0, 2)
    assert [type(x) for x in (chain.n, chain.p[0], chain.p_s, chain.cutoff)] == [
        int,
        float,
        float,
        int,
    ]
    assert Chain(cutoff=math.inf) == Chain(cutoff=np.inf) == Chain(cutoff=None)


def test_a_chain_is_frozen_and_equal_chains_hash_alike():
    assert len({Chain(p=[0.9] * 4), Chain(p=np.array(0.9)), Chain()}) == 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        Chain().n = 4


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("p", v) for v in (0, 90, math.nan, -0.1, "0,9", "nan", "", None, True, 1j, [[0.9]] * 4)),
        *(("p_s", v) for v in (0, 1.01, [0.5, 0.5], [0.5, 0, 0.5])),
        *(("cutoff", v) for v in (2.5, -1, math.nan, -math.inf, "two", True)),
        *(("n", v) for v in (1, 4.5, "5 6", None, math.inf)),
        ("discard", "no"),
        ("swap_age", "mean"),
        ("objective", "key"),
    ],
)
def test_bad_values_are_refused_by_name(name, value):
    with pytest.raises(ValueError, match=rf"^{name}\b.* Give "):
        Chain(**{name: value})


def test_a_wrong_count_says_the_right_one():
    with pytest.raises(ValueError, match=r"p has 3 values, but a chain of 5 nodes has 4 segments"):
        Chain(p=[0.9, 0.8, 0.7])


@pytest.mark.parametrize("fields", [{"n": 10**9}, {"n": 10**400}, {"cutoff": 10**7}])
def test_past_the_limits(fields):
    with pytest.raises(exact.TooLargeError, match="past the limit"):
        Chain(**fields)


def test_numbers_as_configs_cells_and_tensors_hold_them():
    import torch

    assert Chain("4", "5e-3", torch.tensor([0.5, 1]), "None") == Chain(4, 0.005, (0.5, 1), None)
    assert Chain(4.0, "0.9 0.2 0.5", ["0.5", 1], " 6 ", "False") == Chain(
        4, (0.9, 0.2, 0.5), (0.5, 1), 6
    )
    assert Chain(torch.tensor(3), "[0.5, 1]", cutoff="inf", discard=1.0) == Chain(
        3, (0.5, 1), 0.5, None, True
    )


def test_the_secret_fraction_is_bb84s():
    e = 2 * (1 - 0.95) / 3
    assert secret_fraction(0.95) == approx(1 + 2 * (e * math.log2(e) + (1 - e) * math.log2(1 - e)))
    below, above = (0.25 + 0.75 * w for w in (0.779944, 0.779945))
    assert secret_fraction([0, 0.25, below, 1]).tolist() == [0, 0, 0, 1]
    assert 0 < secret_fraction(above) < 1e-5
    with pytest.raises(ValueError, match="fidelity is 95"):
        secret_fraction(95)


def test_summed_ages_keep_a_promise_with_a_longer_cutoff():
    promise = {"n": 5, "f_new": 0.99, "f_min": 0.9, "tau": 100}
    assert [cutoff_for_fidelity(**promise, swap_age=rule) for rule in ("max", "sum")] == [2, 8]


def test_a_key_chain_ends_at_the_last_age_that_gives_key():
    key = Chain.for_key(4, 0.2, 0.5, f_new=0.99, tau=50)
    assert key == Chain(4, 0.2, 0.5, 10, True, "sum", SecretKey(0.99, 50))
    assert key == Chain(**dataclasses.asdict(key))
    w = [((4 * 0.99 - 1) / 3) ** 3 * math.exp(-age / 50) for age in (10, 11)]
    assert [secret_fraction(0.25 + 0.75 * one) > 0 for one in w] == [True, False]
    assert Chain.for_key(4, f_new=0.99, tau=50, cutoff=3).cutoff == 3


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: Chain(objective=SecretKey(0.99, 50)), 'swap_age is "max"'),
        (
            lambda: Chain(cutoff=None, swap_age="sum", objective=SecretKey(0.99, 50)),
            "cutoff is None",
        ),
        (lambda: Chain.for_key(5, f_new=0.95, tau=50), r"no key.*at least 0\.954819"),
        (lambda: Chain(swap_age="sum", objective=SecretKey(0.95, 50)), "no key"),
        (lambda: Chain.for_key(f_new=0.99, tau=1e9), "past the limit"),
    ],
)
def test_a_key_objective_that_cannot_work_is_refused_by_name(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_a_pandas_row_is_a_chain():
    class Series:  # what pandas gives for a row of floats, with NaN for no cutoff
        ndim = 1

        def to_dict(self):
            return {"n": 4.0, "p": 0.3, "p_s": 0.5, "cutoff": math.nan}

    tuple_row = collections.namedtuple("Pandas", "Index n p cutoff")(7, 4, 0.3, math.nan)
    for row in (Series(), tuple_row):
        assert gym.make("RepeaterChain-v0", chain=row).unwrapped.chain == Chain(4, 0.3, 0.5, None)
