"""Tests of whether the allocation between arms changed during an experiment, and searches for when it did.

Throughout, `counts` is a table of new units: days × arms.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.diagnostics.srm_and_balance import sample_ratio_p

# Days are merged until the smallest arm expects this many units, so that the chi-squared tail is accurate.
MIN_EXPECTED_COUNT = 20
# A sample ratio mismatch is blamed on some units only if, at this level, the rest fit the plan and differ from them.
LOCALISATION_ALPHA = 0.01


def constant_allocation_p(counts: Ints) -> float:
    """Return the p-value for the hypothesis that the allocation is the same on every day.

    It is a weighted Bonferroni combination of three tests: for any difference, for one step, and for a steady drift.
    The drift has most of the weight, since it is the smallest change that biases a cumulative metric.
    """
    counts = _drop_empty_rows_and_columns(counts)
    if min(counts.shape) < 2:
        return 1.0
    _, step_p = _best_change_point(counts)
    return min(_any_difference_p(counts) / 0.1, step_p / 0.1, _drift_p(counts) / 0.8, 1.0)


def independence_p(counts: Ints) -> float:
    """Return the p-value of the G-test (likelihood ratio) of independence in a table, with Williams's correction."""
    return conditional_independence_p(counts[None])


def conditional_independence_p(tables: Ints) -> float:
    """Return the G-test's p-value for the hypothesis that rows and columns are independent in each of some tables."""
    g, dof = np.sum([_g_statistic(counts) for counts in tables], axis=0)
    return float(special.chdtrc(dof, max(g, 0))) if dof else 1.0


def _g_statistic(counts: Ints) -> tuple[float, float]:
    """Return a table's G statistic with Williams's correction, and its degrees of freedom."""
    counts = _drop_empty_rows_and_columns(counts)
    if min(counts.shape) < 2:
        return 0, 0
    n, dof = counts.sum(), (len(counts) - 1) * (counts.shape[1] - 1)
    row_term = n * np.sum(1 / counts.sum(axis=1)) - 1
    column_term = n * np.sum(1 / counts.sum(axis=0)) - 1
    williams_factor = 1 + row_term * column_term / (6 * n * dof)
    return deviance(counts, counts.sum(axis=0) / n).sum() / williams_factor, dof


def find_change_points(counts: Ints, alpha: float) -> list[int]:
    """Return the days (row indices) on which the allocation changes significantly, by binary segmentation."""
    if len(counts) < 2:
        return []
    row, p_value = _best_change_point(counts)
    if p_value >= alpha:
        return []
    earlier = find_change_points(counts[:row], alpha)
    later = [row + offset for offset in find_change_points(counts[row:], alpha)]
    return [*earlier, row, *later]


def merge_into_periods(counts: Ints, max_periods: int) -> list[int]:
    """Merge the days into at most `max_periods` periods, and return the first row of each.

    The two adjacent periods with the most similar allocations are merged first.
    """
    starts = list(range(len(counts)))
    while len(starts) > max_periods:
        periods = np.add.reduceat(counts, starts)
        del starts[1 + int(np.argmin(_two_sample_deviance(periods[:-1], periods[1:])))]
    return starts


def find_worst_period(counts: Ints, weights: Floats) -> slice | None:
    """Return the consecutive days that depart most from the planned `weights`, or None unless the other days fit."""
    planned = np.maximum(weights / weights.sum(), 1e-9)
    cumulative = np.vstack([np.zeros(len(weights)), np.cumsum(counts, axis=0)])
    deviances_by_start = [deviance(cumulative[row + 1 :] - cumulative[row], planned) for row in range(len(counts))]
    start = int(np.argmax([deviances.max() for deviances in deviances_by_start]))
    period = slice(start, start + 1 + int(deviances_by_start[start].argmax()))
    inside = counts[period].sum(axis=0)
    return period if is_mismatch_confined(inside, counts.sum(axis=0) - inside, weights) else None


def is_mismatch_confined(inside: Ints, outside: Ints, weights: Floats) -> bool:
    """Return whether a sample ratio mismatch is confined to one group of units, given each arm's counts.

    That is so if the units `outside` the group fit the planned `weights`, and those `inside` differ from them.
    """
    rest_fits_plan = sample_ratio_p(outside.tolist(), weights.tolist()) > LOCALISATION_ALPHA
    return rest_fits_plan and independence_p(np.array([inside, outside])) < LOCALISATION_ALPHA


def deviance(counts: Ints | Floats, proportions: Floats) -> Floats:
    """Return each row's multinomial deviance (G statistic) from the expected proportions."""
    expected = counts.sum(axis=-1, keepdims=True) * proportions
    return np.asarray(2 * special.rel_entr(counts, expected).sum(axis=-1))


def _drop_empty_rows_and_columns(counts: Ints) -> Ints:
    return counts[np.ix_(counts.any(axis=1), counts.any(axis=0))]


def _two_sample_deviance(first: Ints, second: Ints) -> Floats:
    """Return, row by row, the G statistic for the hypothesis that two sets of counts have the same proportions."""
    pooled = (first + second) / np.maximum((first + second).sum(axis=-1, keepdims=True), 1)
    return deviance(first, pooled) + deviance(second, pooled)


def _any_difference_p(counts: Ints) -> float:
    """Return the G-test's p-value for any difference in allocation between days, after merging days with few units."""
    cumulative_expected = np.cumsum(counts.sum(axis=1)) * counts.sum(axis=0).min() / counts.sum()
    starts = [0]
    for row, before_row in enumerate(cumulative_expected[:-1], 1):
        before_period = cumulative_expected[starts[-1] - 1] if starts[-1] else 0
        if min(before_row - before_period, cumulative_expected[-1] - before_row) >= MIN_EXPECTED_COUNT:
            starts.append(row)
    return independence_p(np.add.reduceat(counts, starts))


def _best_change_point(counts: Ints) -> tuple[int, float]:
    """Return the row at which a single change in allocation fits best, and its Bonferroni-corrected p-value."""
    before = np.cumsum(counts, axis=0)[:-1]
    g = _two_sample_deviance(before, counts.sum(axis=0) - before)
    dof = max(int(counts.any(axis=0).sum()) - 1, 1)
    return 1 + int(g.argmax()), float(special.chdtrc(dof, g.max(initial=0))) * len(g)


def _drift_p(counts: Ints) -> float:
    """Return the p-value of the Kruskal-Wallis test that no arm's units tend to enter on later days than another's."""
    day_sizes, n = counts.sum(axis=1), counts.sum()
    centred_ranks = np.cumsum(day_sizes) - day_sizes / 2 - n / 2
    h = np.sum((centred_ranks @ counts) ** 2 / counts.sum(axis=0)) / (day_sizes @ centred_ranks**2 / (n - 1))
    return float(special.chdtrc(counts.shape[1] - 1, h))
