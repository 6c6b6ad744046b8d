"""Values from elsewhere: the paper, its authors' program, an independent solver, closed forms."""

import csv
from decimal import Decimal
from fractions import Fraction
from math import comb
from pathlib import Path

import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from repeater_gym import Chain, exact, policies
from repeater_gym.paper import data

with (Path(__file__).parents[1] / "data" / "reference.csv").open() as file:
    ROWS = [row for row in csv.DictReader(file) if int(row["n"]) <= 10]  # `make bench` checks n=11


def chain_of(row):
    p, p_s = ([float(x) for x in row[name].split()] for name in ("p", "p_s"))
    cutoff = None if row["cutoff"] == "none" else int(row["cutoff"])
    return Chain(int(row["n"]), p, p_s, cutoff, row["discard"] == "1")


def ours(chain, quantity):
    if quantity == "optimal":
        quick = chain.n <= 8 and (chain.cutoff or 0) <= 10
        solutions = [exact.solve(chain, method) for method in ["value", *["policy"] * quick]]
        assert all(0 < one.error_bound <= 1e-9 * one.delivery_time for one in solutions)
        return [one.delivery_time for one in solutions]
    if quantity == "advantage":
        return [exact.score(chain, "swap-asap").gap]
    if quantity == "swap-asap std":
        return [exact.evaluate(chain, "swap-asap").std]
    if quantity.startswith("swap-asap P(T="):
        return [exact.evaluate(chain, "swap-asap").pmf(3)[int(quantity[-2]) - 1]]
    if quantity == "only the leftmost ready node swaps":
        quantity = policies.from_rule(chain, lambda links: plain.ready(links)[:1])
    return [exact.evaluate(chain, quantity).delivery_time]


@pytest.mark.parametrize("row", ROWS, ids=lambda row: " ".join(list(row.values())[:6]))
def test_reference_value(row):
    value = Decimal(row["value"])
    last_digit = 10.0 ** value.as_tuple().exponent
    # The authors' program stops at 1e-7, so its last digit may be off by one.
    digits = 1 if "program" in row["source"] else 0.5
    allowed = digits * last_digit + 1e-9 * float(value) if "." in row["value"] else 1e-7
    for found in ours(chain_of(row), row["quantity"]):
        assert found == approx(float(value), abs=allowed)


def three_nodes(p, p_s, m):
    p, p_s = Fraction(p), Fraction(p_s)
    tail = 2 * (1 - p) ** (m + 1)
    return (3 - 2 * p - tail) / (p_s * p * (2 - p - tail))


def perfect_swaps(n, p):
    return sum((-1) ** (k + 1) * comb(n - 1, k) / (1 - (1 - Fraction(p)) ** k) for k in range(1, n))


def assert_within_bounds(chain, truth):
    results = [exact.solve(chain), exact.solve(chain, "policy"), exact.evaluate(chain, "swap-asap")]
    for result in results:
        assert abs(Fraction(result.delivery_time) - truth) <= result.error_bound
        # With no cutoff and perfect swaps, waiting ties with swapping, and rounding sets the bound.
        assert result.error_bound / truth <= (
            1e-9 if chain.cutoff is not None else max(1e-9, 5e-14 * truth)
        )


hard = st.sampled_from([1e-6, 1e-4, 0.01, 0.999999, 1.0]) | st.floats(0.01, 1)


@given(hard, hard, st.integers(0, 40))
def test_three_nodes_closed_form_lies_within_the_bound(p, p_s, cutoff):
    assert_within_bounds(Chain(3, p, p_s, cutoff), three_nodes(p, p_s, cutoff))


@given(st.integers(2, 7), hard)
def test_perfect_swaps_closed_form_lies_within_the_bound(n, p):
    assert_within_bounds(Chain(n, p, 1, None), perfect_swaps(n, p))


@given(st.integers(2, 7), hard, hard)
def test_cutoff_0_needs_everything_in_one_slot(n, p, p_s):
    assert_within_bounds(
        Chain(n, p, p_s, 0), 1 / (Fraction(p) ** (n - 1) * Fraction(p_s) ** (n - 2))
    )


@given(st.floats(0.01, 1), st.floats(0.01, 1))
def test_the_papers_three_node_example(p, p_s):
    below = 1 - (1 - p) ** 2 - p**2 * (1 - p_s) - 2 * p * (1 - p) * (1 - p * p_s)
    assert exact.solve(Chain(3, p, p_s, 1)).delivery_time == approx(
        (1 + 2 * p * (1 - p)) / below, rel=1e-8
    )


@pytest.mark.parametrize(
    ("n", "cutoff", "slots", "decisions", "with_a_swap", "authors_total"),
    [
        (3, 1, 4, 9, 4, 11),
        (4, 1, 12, 33, 20, None),
        (4, 2, 39, 80, 57, 83),
        (4, 3, 88, 155, 120, 159),
        (4, 15, 4576, 5423, 5088, None),
        (5, 1, 33, 121, 89, 125),
        (5, 2, 157, 396, 328, 405),
        (6, 1, 88, 442, 362, None),
        (7, 1, 232, 1609, 1413, None),
    ],
)
def test_state_counts(n, cutoff, slots, decisions, with_a_swap, authors_total):
    counts = data.state_counts(n, cutoff)
    assert [counts[name] for name in ("slot_states", "decision_states", "with_a_swap")] == [
        slots,
        decisions,
        with_a_swap,
    ]
    assert authors_total in (None, counts["total"])
    assert counts["lower_bound"] <= counts["total"]
