import numpy as np
import pytest
from pytest import approx
from scipy import stats

from liftsift.stats.testing.futility import information_fraction, predictive_power
from liftsift.stats.testing.group_sequential import (
    information_steps,
    nominal_alphas,
    planned_boundaries,
    spending_boundaries,
)


@pytest.mark.parametrize(
    ("information", "alpha", "published"),
    [([1 / 3, 2 / 3, 1], 0.03, [3.58153, 2.41786, 1.91758]), ([0.4, 0.75, 1], 0.13, [2.12807, 1.43686, 1.24690])],
)
def test_obrien_fleming_boundaries_are_those_of_rpact(information, alpha, published):
    """rpact's are one-sided, which at twice the level differ only by the tiny chance of crossing on both sides."""
    t = np.array(information)
    spent = 4 * stats.norm.sf(stats.norm.isf(alpha / 2) / np.sqrt(t))
    nominal = nominal_alphas(spent[:, None], np.sqrt(t[:-1] / t[1:]))
    assert stats.norm.isf(nominal[:, 0] / 2) == approx(published, abs=1e-3)


@pytest.mark.parametrize("alpha", [0.05, 0.0031, 0.17])
def test_a_random_walk_crosses_as_often_as_was_spent(alpha):
    z = np.random.default_rng(0).normal(size=(200_000, 28)).cumsum(axis=1) / np.sqrt(np.arange(1, 29))
    bounds = [stats.norm.isf(boundary.nominal_alpha(alpha) / 2) for boundary in planned_boundaries(28)]
    crossed = np.maximum.accumulate(np.abs(z) >= bounds, axis=1).mean(axis=0)
    spent = alpha * (np.arange(1, 29) / 28) ** 3
    assert np.all(np.abs(crossed - spent) <= 4 * np.sqrt(spent / len(z)) + 0.01 * spent)


def test_independent_analyses_each_get_what_they_add_to_the_spending():
    last = spending_boundaries(np.array([0.5, 1]), np.array([np.inf]))[-1]
    assert last.nominal_alpha(0.05) == approx((0.05 - 0.05 / 8) / (1 - 0.05 / 8), rel=1e-3)


@pytest.mark.parametrize("alpha", [1e-14, 1e-6, 0.013, 0.05, 0.7])
def test_the_sequential_p_value_inverts_the_boundary(alpha):
    for boundary in planned_boundaries(14):
        assert boundary.adjust(boundary.nominal_alpha(alpha)) == approx(alpha, rel=1e-9)


def test_a_rough_path_gets_longer_steps():
    information = np.arange(1.0, 201)
    z = np.random.default_rng(0).normal(size=200).cumsum() / np.sqrt(information)
    gains = np.diff(np.log(information))
    assert information_steps(information, z)[-1] == approx(gains[-1], rel=0.2)
    assert information_steps(information, 2 * z)[-1] == approx(4 * gains[-1], rel=0.2)


def test_predictive_power_is_the_chance_of_success_under_a_flat_prior():
    rng, t, z = np.random.default_rng(0), 0.6, 0.9
    drift = rng.normal(z / t**0.5, t**-0.5, 400_000)
    final = z * t**0.5 + rng.normal(drift * (1 - t), (1 - t) ** 0.5)
    assert predictive_power(z, t, 2.1) == approx(np.mean(final > 2.1), abs=0.002)


def test_information_lags_the_calendar_under_growth_windows_and_accumulation():
    def fraction(entries, window=0, is_cumulative=False):
        return information_fraction(np.asarray(entries, dtype=float), 28, window=window, is_cumulative=is_cumulative)

    growing = 1e4 * np.exp(0.1 * np.arange(28))
    assert fraction([100] * 14) == approx(0.5)
    assert fraction([100] * 14, window=7) == approx(7 / 21)
    assert fraction([100] * 14, is_cumulative=True) == approx(0.5**1.5, rel=0.01)
    assert fraction(growing[:14]) == approx(growing[:14].sum() / growing.sum(), rel=0.02)
    assert fraction([1000] + [0] * 13) == 0.5
