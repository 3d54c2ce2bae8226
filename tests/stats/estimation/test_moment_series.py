from functools import reduce

import numpy as np
import pytest
from pytest import approx

from liftsift.stats.estimation.accumulators import group_moments, moment_series
from liftsift.stats.estimation.accumulators.moment_series import Intervals, MomentSeries, SeriesShape

DAYS, UNITS = 4, 300
# Population 0 is everyone, and the others are one pattern each. Value 0 changes by day, and value 2 is a constant.
MEMBERS = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1]], dtype=bool)
SHAPE = SeriesShape(DAYS, 2, MEMBERS, population=np.array([0, 1, 2, 1, 0]), value=np.array([0, 0, 0, 1, 2]))


@pytest.mark.parametrize("by_matrix_products", [False, True])
@pytest.mark.parametrize(("offset", "share_of_zeros"), [(0, 0.7), (1e9, 0)])
@pytest.mark.parametrize("clusters", [None, 4, 40])
def test_merged_blocks_give_each_days_moments(clusters, offset, share_of_zeros, by_matrix_products, monkeypatch):
    monkeypatch.setattr(group_moments, "MIN_WORK_PER_MATRIX_PRODUCT", 0 if by_matrix_products else 10**9)
    monkeypatch.setattr(moment_series, "MAX_ARRAY_SIZE", 200)
    rng = np.random.default_rng(0)
    cluster = np.sort(rng.integers(clusters, size=UNITS)) if clusters else np.arange(UNITS)
    arm, (pattern, entry) = cluster % 2, rng.integers([[3], [DAYS]], size=(2, UNITS))
    has_entered = entry <= np.arange(DAYS)[:, None]
    daily = (offset + rng.normal(size=(DAYS, UNITS))) * (rng.random((DAYS, UNITS)) >= share_of_zeros) * has_entered
    fixed = np.array([offset + rng.normal(size=UNITS), np.full(UNITS, 0.1)])

    def summarise(own):
        day, unit = np.nonzero(daily[:, own])
        units, changes = (
            Intervals(list(fixed[:, own]), entry[own], DAYS),
            Intervals([daily[:, own][day, unit]], day, day + 1),
        )
        numbers = np.unique(cluster[own], return_inverse=True)[1] if clusters else None
        return MomentSeries.of(SHAPE, (3 * arm + pattern)[own], numbers, units, changes, unit)

    found = reduce(MomentSeries.merge, (summarise(cluster % 3 == block) for block in range(3))).moments()
    for day, cell in np.ndindex(DAYS, 2):
        present = MEMBERS[pattern].T & has_entered[day] & (arm == cell)
        values, counted = np.vstack([daily[day], fixed])[SHAPE.value], present[SHAPE.population]
        mean = np.array([column[own].mean() for column, own in zip(values, counted, strict=True)])
        vectors = np.vstack([(values - mean[:, None]) * counted, present])
        totals = np.array([vectors[:, cluster == each].sum(axis=1) for each in set(cluster)])
        ours = found[day][cell]
        assert ours.mean == approx(mean, rel=1e-12)
        assert ours.products == approx(vectors @ vectors.T, rel=1e-5, abs=1e-4)
        assert ours.cluster_products == approx(totals.T @ totals, rel=1e-4, abs=1e-3)
        assert ours.cluster_counts.tolist() == (totals[:, 5:] > 0).sum(axis=0).tolist()
        assert not ours.cluster_products[4].any()


@pytest.mark.parametrize("step", [1, 2**16, 2**33 + 5])
def test_groups_of_any_size_of_key_have_their_own_moments(step):
    rng = np.random.default_rng(0)
    key, values = step * rng.integers(7, size=200), rng.normal(size=(2, 200))
    found = group_moments.GroupMoments.of(list(values), key)
    assert found.key.tolist() == sorted(set(key))
    for own, count, mean, products in zip(*vars(found).values(), strict=True):
        assert mean == approx(values[:, key == own].mean(axis=1))
        assert products == approx(np.cov(values[:, key == own]) * (count - 1))
