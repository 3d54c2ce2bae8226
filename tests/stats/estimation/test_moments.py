from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape
from support import moments

POPULATION = np.array([0, 0, 1, 2])


def sample(seed, size):
    rng = np.random.default_rng(seed)
    values = rng.normal([[0], [100], [-5], [1e6]], [[1], [10], [0.01], [3]], (4, size))
    return values, rng.random((3, size)) < [[1.0], [0.6], [0.1]], np.sort(rng.integers(0, 12, size))


def test_products_are_numpy_covariances():
    values = np.random.default_rng(0).normal(size=(3, 50))
    found = moments(*values)
    assert_allclose(found.mean, values.mean(axis=1))
    assert_allclose(found.products[:3, :3], 49 * np.cov(values))
    assert found.count(0) == found.clusters(0) == 50


def test_columns_on_different_units_covary_through_the_units_they_share():
    values, present, cluster = sample(1, 200)
    frame = pd.DataFrame(np.where(present[POPULATION], values, np.nan).T)
    deviations = (frame - frame.mean()).fillna(0)
    totals = deviations.groupby(cluster).sum()
    found = Moments.of(values, present, POPULATION, cluster)
    assert_allclose(found.products[:4, :4], deviations.T @ deviations, atol=1e-6)
    assert_allclose(found.cluster_products[:4, :4], totals.T @ totals, atol=1e-6)
    assert [found.count(column) for column in range(4)] == list(frame.count())


@given(seed=st.integers(0, 1000), size=st.integers(1, 60), parts=st.integers(1, 6))
def test_merging_any_split_by_cluster_gives_the_whole(seed, size, parts):
    values, present, cluster = sample(seed, size)
    whole = Moments.of(values, present, POPULATION, cluster)
    masks = [cluster % parts == part for part in range(parts)]
    merged = reduce(Moments.merge, (Moments.of(values[:, m], present[:, m], POPULATION, cluster[m]) for m in masks))
    for field in ("mean", "products", "cluster_products", "cluster_counts"):
        assert_allclose(getattr(merged, field), getattr(whole, field), rtol=1e-8, atol=1e-6)


def test_many_strata_give_the_same_moments_sparse_as_dense(monkeypatch):
    rng = np.random.default_rng(0)
    arguments = rng.normal(5, 1, (40, 500)), rng.integers(19, size=500) == np.arange(20)[:, None], np.arange(40) // 2
    sparse = Moments.of(*arguments, np.arange(500) // 7)
    monkeypatch.setattr("liftsift.stats.estimation.accumulators.moments.SPARSE_BELOW", 0)
    for field, value in vars(Moments.of(*arguments, np.arange(500) // 7)).items():
        assert_allclose(getattr(sparse, field), value, atol=1e-10)


def test_a_huge_mean_leaves_the_variance_exact():
    noise = np.random.default_rng(0).normal(size=10_000)
    merged = reduce(Moments.merge, (moments(1e9 + part) for part in np.split(noise, 10)))
    assert_allclose(merged.products[0, 0] / 9_999, noise.var(ddof=1), rtol=1e-7)


def test_a_constant_has_no_variance_at_all():
    assert moments([0.1] * 7).merge(moments([0.1] * 3)).products[0, 0] == 0


@pytest.mark.parametrize("offset", [0, 1e9])
def test_merged_column_summaries_agree_with_scipy(offset):
    values = np.sort(np.random.default_rng(0).lognormal(size=500).round())
    parts = [Shape.of(offset + part) for part in np.split(values, [0, 1, 200, 480])]
    whole = reduce(Shape.merge, parts)
    assert whole.skewness == pytest.approx(stats.skew(values), rel=1e-6)
    assert (whole.count, whole.lowest, whole.highest) == (500, offset, offset + values.max())
    assert [whole.zeros, whole.ones] == [np.sum(offset + values == tie) for tie in (0, 1)]
