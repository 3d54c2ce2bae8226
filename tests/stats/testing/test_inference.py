import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import integrate, stats
from statsmodels.stats.multitest import multipletests

from liftsift.stats.diagnostics.srm_and_balance import covariate_imbalance, sample_ratio_p
from liftsift.stats.testing.p_values import bh_q_values, two_sided_p
from liftsift.stats.testing.sequential import OPTIMAL_VARIANCE_RATIO, e_bh, e_value, nominal_alpha
from support import moments


@given(st.lists(st.sampled_from([1e-9, 0.01, 0.02, 0.5, 1.0]) | st.floats(0, 1), min_size=1, max_size=30))
def test_q_values_match_statsmodels(p_values):
    assert bh_q_values(np.array(p_values)) == approx(multipletests(p_values, method="fdr_bh")[1])


def test_a_p_value_never_underflows_to_zero():
    assert 0 < two_sided_p(400, 1e6) < 1e-300


@pytest.mark.parametrize("progress", [0.01, 1, 30])
def test_the_e_value_is_the_likelihood_ratio_averaged_over_the_mixture(progress):
    z, spread = 2.5, np.sqrt(OPTIMAL_VARIANCE_RATIO * progress)
    mixed = integrate.quad(lambda mean: stats.norm.pdf(z - mean) * stats.norm.pdf(mean, scale=spread), -20, 20)[0]
    assert e_value(2 * stats.norm.sf(z), progress) == approx(mixed / stats.norm.pdf(z))
    assert e_value(nominal_alpha(0.05, progress), progress) == approx(20)


def test_a_null_experiment_rarely_crosses_the_boundary_in_200_looks():
    looks = np.arange(1, 201)
    z = np.random.default_rng(0).normal(size=(4000, 200)).cumsum(axis=1) / np.sqrt(looks)
    p_values = 2 * stats.norm.sf(abs(z))
    assert (p_values < 0.05).any(axis=1).mean() > 0.3
    assert 0.01 < (p_values < [nominal_alpha(0.05, look / 50) for look in looks]).any(axis=1).mean() <= 0.05


@given(st.lists(st.floats(0.01, 1000), min_size=1, max_size=20))
def test_e_bh_is_bh_on_reciprocals(e_values):
    expected = multipletests(np.minimum(1 / np.array(e_values), 1), alpha=0.0493, method="fdr_bh")[0]
    assert list(e_bh(np.array(e_values), alpha=0.0493)) == list(expected)


def test_the_sample_ratio_test_is_pearsons():
    assert sample_ratio_p([510, 90, 100], [5, 1, 1]) == approx(stats.chisquare([510, 90, 100], [500, 100, 100]).pvalue)
    assert sample_ratio_p([50, 50, 0], [1, 1, 0]) == 1
    assert sample_ratio_p([50, 50, 1], [1, 1, 0]) == 0


def test_a_rare_covariate_that_misses_a_small_arm_is_not_imbalance():
    assert covariate_imbalance([moments(np.arange(10_000) < 50), moments(np.zeros(100))], 1, 0).p_value > 0.3
    assert covariate_imbalance([moments(np.arange(1000) < 100), moments(np.arange(1000) < 200)], 1, 0).p_value < 1e-6
