import math

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from liftsift.stats.estimation.accumulators.unit_day_grid import Cells

AMOUNTS = st.floats(1e-3, 1e15) | st.integers(1, 10**6).map(lambda cents: cents / 100)
EVENTS = st.lists(st.tuples(st.integers(0, 5), AMOUNTS), max_size=60)


def cells(events, running=False):
    cell, values = (np.array([each[n] for each in events], kind) for n, kind in enumerate((np.int64, float)))
    return Cells(cell, values, (3, 2), running)


@given(EVENTS, st.randoms(), st.booleans())
def test_sums_counts_and_maxima_are_those_of_each_cells_values_in_any_order(events, random, running):
    found, shuffled = cells(events, running), cells(random.sample(events, len(events)), running)
    assert np.array_equal(found.sum, shuffled.sum)
    for row, unit in np.ndindex(3, 2):
        own = [x for cell, x in events if cell % 2 == unit and (cell // 2 <= row if running else cell // 2 == row)]
        assert abs(found.sum[row, unit] - math.fsum(own)) <= math.ulp(math.fsum(own))
        assert (found.count[row, unit], found.extreme(np.fmax)[row, unit]) == (len(own), max(own, default=0))


@given(EVENTS, st.randoms())
def test_refunds_on_a_later_day_leave_exactly_nothing(events, random):
    events = events + [(4 + cell % 2, -amount) for cell, amount in events]
    assert not cells(random.sample(events, len(events)), running=True).sum[-1].any()


def test_one_refund_of_several_purchases_leaves_nothing_but_a_cent_stays():
    events = [(0, 0.1), (0, 0.2), (0, -0.3), (1, 1e9), (1, 0.01), (1, -1e9)]
    assert cells(events).sum[0].tolist() == [0, 0.01]
