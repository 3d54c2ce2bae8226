import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx
from statsmodels.stats.power import NormalIndPower
from statsmodels.stats.proportion import power_proportions_2indep

from liftsift.stats.estimation.accumulators.group_moments import GroupMoments
from liftsift.stats.testing.power import Design, PowerTarget
from liftsift.stats.variance_weighting.backtest import gain_by_strata, gain_by_unit, merge_small_strata, quantile_ranks
from liftsift.stats.variance_weighting.variance_models import (
    LogLinear,
    Shrinkage,
    predict_out_of_sample,
    score_predictions,
)


def test_shrinkage_recovers_its_prior_and_beats_the_raw_variances():
    rng = np.random.default_rng(0)
    days = rng.integers(1, 20, 50_000).astype(float)
    true = 1 + 0.8 * np.log(days) + rng.normal(0, np.sqrt(0.5), len(days))
    observed = np.exp(true + rng.normal(0, np.sqrt(3 / days)))
    fitted = Shrinkage.fit(observed, days)
    assert list(vars(fitted).values()) == approx([1, 0.8, 0.5, 3], rel=0.06)
    shrunk = fitted.predict(observed, days)
    assert shrunk.mean() == approx(np.exp(true).mean(), rel=0.03)
    assert np.mean((shrunk - np.exp(true)) ** 2) < 0.5 * np.mean((observed - np.exp(true)) ** 2)


@pytest.mark.parametrize(("spread", "kept"), [(0, 0), (1, 0.93)])
def test_with_equal_days_shrinkage_keeps_what_normal_noise_cannot_explain(spread, kept):
    rng = np.random.default_rng(1)
    variance = (rng.normal(size=(5000, 30)) * np.exp(spread * rng.normal(size=(5000, 1)) / 2)).var(axis=1, ddof=1)
    shrunk = Shrinkage.fit(variance, np.full(5000, 30.0)).predict(variance, np.full(5000, 30.0))
    assert np.polyfit(np.log(variance), np.log(shrunk), 1)[0] == approx(kept, abs=0.08)


def test_the_learned_model_is_a_poisson_regression():
    rng = np.random.default_rng(2)
    features = np.column_stack([rng.normal(100, 10, 20_000), rng.random(20_000) < 0.3, np.full(20_000, 0.1)])
    target = rng.poisson(np.exp(0.05 * features[:, 0] - 5 - features[:, 1])) * 7.0
    trimmed = np.minimum(target, np.quantile(target[target > 0], 0.99))
    reference = sm.GLM(trimmed, sm.add_constant(features[:, :2]), sm.families.Poisson()).fit()
    assert LogLinear.fit(features, target).predict(features) == approx(reference.predict(), rel=0.005)


def test_a_model_of_noise_looks_good_only_in_sample():
    rng = np.random.default_rng(3)
    features, target = rng.normal(size=(400, 40)), rng.exponential(size=400)
    assert score_predictions(LogLinear.fit(features, target).predict(features), target).r2 > 0.05
    assert score_predictions(predict_out_of_sample(features, target), target).r2 < 0


def test_accuracy():
    found = score_predictions(np.array([1.0, 3.0]), np.array([0.0, 4.0]))
    assert (found.r2, found.mse, found.cv) == (0.75, 1, 0.5)


def test_the_backtests_gain_is_the_theoretical_one():
    rng = np.random.default_rng(4)
    stratum = np.repeat([0, 1], 100_000)
    mean, variance, none = np.array([1, 3]), np.array([1, 16]), np.zeros((200_000, 0))
    outcome = rng.normal(mean[stratum], np.sqrt(variance[stratum]))
    plain = variance.mean() + mean.var()
    relative, absolute = (
        gain_by_strata(GroupMoments.of([outcome], stratum), scale) for scale in ("relative", "absolute")
    )
    assert 1 - relative.variance_removed == approx(4 / np.mean(mean**2 / variance) / plain, rel=0.02)
    assert 1 - absolute.variance_removed == approx(1 / np.mean(1 / variance) / plain, rel=0.02)
    assert (relative.percent_bias, absolute.percent_bias) == approx((0, 100 * (1 - 19 / 17 / 2)), abs=0.5)
    by_unit = gain_by_unit(outcome, none, (mean / variance)[stratum], "relative", adjust=True)
    assert by_unit.variance_removed == approx(relative.variance_removed, abs=1e-3)


def test_ties_stay_together_and_small_strata_join_a_neighbour():
    assert list(quantile_ranks(np.array([0, 0, 0, 0, 0, 1, 2, 3.0]), 4)) == [0, 0, 0, 0, 0, 2, 3, 3]
    assert list(merge_small_strata(np.array([[9, 0], [9, 9], [5, 5], [9, 4]]), 5)) == [0, 0, 1, 1]


def test_sample_sizes_agree_with_statsmodels():
    design, target = Design(400, control_allocation=0.8, treatment_allocation=0.2), PowerTarget(alpha=0.01, power=0.9)
    control = NormalIndPower().solve_power(1 / 20, alpha=0.01, power=0.9, ratio=0.25) * 1e6
    assert target.units_needed(design.units_per_z_squared(0.001)) == approx(control / 0.8, rel=0.003)
    assert design.detectable_lift(target.units_needed(design.units_per_z_squared(0.07)), target) == approx(0.07)

    half = PowerTarget(0.05, 0.8).units_needed(Design(9, 0.5, 0.5, control_rate=0.1).units_per_z_squared(0.1)) / 2
    assert power_proportions_2indep(0.01, 0.1, half, return_results=False) == approx(0.8, abs=0.001)
    assert design.detectable_lift(100, target) is None
