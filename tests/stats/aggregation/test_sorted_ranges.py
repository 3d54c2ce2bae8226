import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from liftsift.stats.aggregation.sorted_ranges import (
    count_edges_below,
    find_runs,
    order_by_group_and_time,
    reduce_ranges,
    sum_ranges,
)

AMOUNTS = st.lists(
    st.floats(1e-3, 1e15) | st.integers(1, 10**6).map(lambda cents: cents / 100), min_size=1, max_size=40
)


def total(values):
    return sum_ranges(np.array(values), np.array([0]), np.array([len(values)]))[0]


@given(AMOUNTS)
def test_sums_and_maxima_of_overlapping_ranges_are_those_of_their_values(amounts):
    starts, stops = np.triu_indices(len(amounts) + 1, 1)
    sums, maxima = sum_ranges(np.array(amounts), starts, stops), reduce_ranges(np.maximum, amounts, starts, stops)
    for start, stop, found, largest in zip(starts, stops, sums, maxima, strict=True):
        exact = math.fsum(amounts[start:stop])
        assert abs(found - exact) <= math.ulp(exact)
        assert largest == max(amounts[start:stop])


@given(AMOUNTS, st.randoms())
def test_a_sum_does_not_depend_on_the_order_and_refunds_leave_exactly_zero(amounts, random):
    assert total(amounts) == total(random.sample(amounts, len(amounts)))
    assert total(random.sample([*amounts, *(-amount for amount in amounts)], 2 * len(amounts))) == 0


def test_one_refund_of_several_purchases_leaves_zero_but_a_cent_stays():
    assert (total([0.1, 0.2, -0.3]), total([1e9, 0.01, -1e9])) == (0, 0.01)


def test_a_run_ends_where_any_key_changes():
    starts, stops = find_runs(np.array([1, 1, 1, 2, 2]), np.array([5, 5, 6, 6, 6]))
    assert (starts.tolist(), stops.tolist()) == ([0, 2, 3], [2, 3, 5])
    assert not len(find_runs(np.array([]))[0])


@pytest.mark.parametrize("groups", [1, 50, 2**40])
@pytest.mark.parametrize("gap", [0, 1, 10**16])
def test_events_are_ordered_as_by_lexsort_however_close_their_times(groups, gap):
    rng = np.random.default_rng(0)
    group, time = rng.integers(groups, size=20)[rng.integers(20, size=5000)], rng.integers(-9, 9, (2, 5000))
    time = time[0] * gap + time[1]
    assert np.array_equal(order_by_group_and_time(group, time), np.lexsort((time, group)))
    assert not len(order_by_group_and_time(group[:0], time[:0]))


def test_events_that_are_in_order_of_time_keep_it_within_their_groups():
    rng = np.random.default_rng(0)
    group, time = rng.integers(50, size=1000), np.sort(rng.integers(300, size=1000))
    assert order_by_group_and_time(group, time).tolist() == np.lexsort((time, group)).tolist()


@pytest.mark.parametrize("edges", [0, 3, 300])
def test_edges_are_counted_as_by_searchsorted(edges):
    bounds, values = np.arange(edges) * 2, np.random.default_rng(0).integers(-5, 700, size=2000)
    assert count_edges_below(bounds, values).tolist() == np.searchsorted(bounds, values).tolist()


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_a_value_that_is_not_finite_is_refused(value):
    with pytest.raises(ValueError, match="finite"):
        total([1.0, value])
