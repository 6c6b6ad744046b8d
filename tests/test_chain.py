import dataclasses
import math

import numpy as np
import pytest

from repeater_gym import Chain, exact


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
        *(("p", v) for v in (0, 90, math.nan, -0.1, "0.9", None, True, 1j, [[0.9]] * 4)),
        *(("p_s", v) for v in (0, 1.01, [0.5, 0.5], [0.5, 0, 0.5])),
        *(("cutoff", v) for v in (2.5, -1, math.nan, -math.inf, "2", True)),
        *(("n", v) for v in (1, 4.5, "5", None, math.inf)),
        ("discard", "no"),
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
