import numpy as np
import pytest
from scipy import stats

from liftsift.stats.diagnostics.allocation_change import (
    constant_allocation_p,
    find_change_points,
    find_worst_period,
    independence_p,
    merge_into_periods,
)
from liftsift.stats.diagnostics.event_log_lag import find_last_regular_hour, forecast_rows
from liftsift.tasks.aggregate.adjustment.ramp_phases import CHANGE_LEVEL


def test_independence_is_the_g_test():
    counts = np.array([[4000, 4100, 1900], [3000, 2900, 1500]])
    assert independence_p(counts) == pytest.approx(stats.chi2_contingency(counts, lambda_=0).pvalue, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("a_day", "shares"), [(3, [0.9, 0.1]), (40, [0.8, 0.05, 0.05, 0.1]), (5000, [0.5, 0.5])])
def test_steady_shares_keep_the_level(a_day, shares):
    rng = np.random.default_rng(0)
    found = np.array([constant_allocation_p(rng.multinomial(rng.poisson(a_day, 30), shares)) for _ in range(3000)])
    assert (found < 0.05).mean() < 0.06
    assert (found < CHANGE_LEVEL).sum() <= stats.binom.ppf(0.99, 3000, CHANGE_LEVEL)


def test_steps_and_stretches_are_placed_on_their_days():
    rng, treated = np.random.default_rng(0), np.repeat([0.1, 0.3, 0.5], [4, 6, 5])
    counts = rng.multinomial(2000, np.column_stack([1 - treated, treated]))
    assert find_change_points(counts, 0.001) == [4, 10]
    assert merge_into_periods(counts, 3) == [0, 4, 10]
    assert find_worst_period(counts[4:], np.ones(2)) == slice(0, 6)
    assert find_worst_period(counts[4:10], np.ones(2)) is None


def test_a_weekend_is_no_silence_and_a_late_row_is_a_stray():
    week = np.outer([1, 1, 1, 1, 1, 0, 0], [0] * 8 + [50] * 10 + [0] * 6).ravel()
    until_friday = np.tile(week, 3)[: 18 * 24 + 18]
    assert (forecast_rows(until_friday, 62), forecast_rows(until_friday, 64)) == (0, 100)
    on_monday, a_week_late = (np.concatenate([until_friday, np.zeros(hours, int), [1]]) for hours in (62, 62 + 168))
    assert (find_last_regular_hour(on_monday), find_last_regular_hour(a_week_late)) == (
        len(on_monday) - 1,
        len(until_friday) - 1,
    )
