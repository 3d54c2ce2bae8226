import numpy as np
import pytest
from pytest import approx
from scipy import linalg
from sklearn.linear_model import Lasso

from liftsift.stats import knockoff_seqstep, knockoff_whiteout
from liftsift.stats.heterogeneity.knockoffs import knockoff_plus_select, knockoff_statistics, lasso_entry_penalties


def test_the_threshold_counts_the_negatives_and_one_more():
    statistics = np.array([9, 8, 7, 6, 5, -4, 3, 2, 0, -1.0])
    assert knockoff_plus_select(statistics, 0.2).sum() == 5
    assert knockoff_plus_select(statistics, 0.3).sum() == 7
    assert knockoff_plus_select(statistics, 0.19).sum() == 0


def test_entries_are_where_a_lasso_on_the_rows_starts_to_use_each_variable():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 5)) @ linalg.toeplitz([1, 0.4, 0, 0, 0])
    y = x @ [2, 0, -1, 0.3, 0] + rng.normal(size=200)
    for column, penalty in enumerate(lasso_entry_penalties(x.T @ x, x.T @ y)):
        fits = [
            Lasso(penalty * f / 200, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(x, y) for f in (1.02, 0.98)
        ]
        assert [fit.coef_[column] != 0 for fit in fits] == [False, True]


@pytest.mark.slow
def test_a_null_statistic_is_as_likely_negative_as_positive_even_beside_a_correlated_signal():
    rng, covariance = np.random.default_rng(1), linalg.toeplitz([1, 0.6, 0.36]) * np.outer([1, 10, 0.1], [1, 10, 0.1])
    signs = np.sign(
        [knockoff_statistics(b, covariance, rng) for b in rng.multivariate_normal([6, 0, 0], covariance, 1500)]
    )
    assert signs.mean(axis=0) == approx([1, 0, 0], abs=0.08)


def rates(select, corr, runs=150):
    truth = np.arange(40) < 12
    draws = np.random.default_rng(2).multivariate_normal(4 * truth, corr, runs)
    found = np.array([select(z, seed) for seed, z in enumerate(draws)])
    return np.mean(found[:, ~truth].sum(axis=1) / np.maximum(found.sum(axis=1), 1)), found[:, truth].mean()


@pytest.mark.slow
def test_whiteout_holds_its_level_and_loses_its_power_to_correlation():
    for corr, powerful in ((np.eye(40), True), (0.8 + 0.2 * np.eye(40), False)):
        fdr, power = rates(lambda z, seed, corr=corr: knockoff_whiteout(z, corr, alpha=0.2, seed=seed), corr)
        assert fdr < 0.23
        assert (power > 0.8) == powerful
    with pytest.raises(ValueError, match="must be invertible"):
        knockoff_whiteout([1, 1], np.ones((2, 2)), alpha=0.2)


def test_seqstep_holds_its_level_only_for_independent_nulls():
    def select(z, seed):
        return knockoff_seqstep(z, alpha=0.1)

    fdr, power = rates(select, np.eye(40), 600)
    assert fdr < 0.11
    assert power > 0.8
    assert rates(select, 0.8 + 0.2 * np.eye(40), 600)[0] > 0.15
