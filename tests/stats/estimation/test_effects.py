import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats

from liftsift.stats.estimation.delta_method import covariance, satterthwaite, standard_error
from liftsift.stats.estimation.treatment_effects import Columns, NotEstimableError, compare
from liftsift.stats.testing.confidence_intervals import WelchTest
from liftsift.stats.testing.p_values import critical_value, two_sided_p
from support import moments


def draw(rng, size, effect=0.0, slope=1.0):
    """An outcome, a denominator and two covariates."""
    x = rng.normal(size=(2, size))
    count = rng.poisson(np.exp(0.5 + 0.4 * x[0]))
    return np.array([5 + effect + slope * x[0] - x[1] + count + rng.normal(size=size) * (1 + abs(x[1])), count, *x])


@given(seed=st.integers(0, 1000), sizes=st.tuples(st.integers(2, 80), st.integers(2, 80)))
def test_the_unadjusted_estimate_is_welchs(seed, sizes):
    rng = np.random.default_rng(seed)
    control, treatment = rng.normal(3, 1, sizes[0]), rng.normal(4, 3, sizes[1])
    arms = [moments(control), moments(treatment)]
    found, welch = compare(arms, 1, Columns(0)), stats.ttest_ind(treatment, control, equal_var=False)
    se, dof = standard_error(arms, found.effect), satterthwaite(arms, found.effect, found.dof)
    assert dof == approx(welch.df)
    assert two_sided_p(found.effect.value / se, dof) == approx(welch.pvalue)
    assert found.effect.value + critical_value(0.05, dof) * se == approx(welch.confidence_interval().high)


def test_adjusted_is_lins_interacted_regression_over_three_arms():
    rng = np.random.default_rng(0)
    data = [draw(rng, 3000), draw(rng, 1000, 0.3), draw(rng, 2000, -0.2)]
    y, _, *x = np.hstack(data)
    dummies = np.eye(3)[np.repeat([0, 1, 2], [3000, 1000, 2000])][:, 1:]
    x = np.array(x).T - np.mean(x, axis=1)
    design = np.column_stack([np.ones(len(y)), dummies, x, x * dummies[:, :1], x * dummies[:, 1:]])
    reference = sm.OLS(y, design).fit(cov_type="HC2")
    arms = [moments(*each) for each in data]
    for arm in (1, 2):
        found = compare(arms, arm, Columns(0, covariates=(2, 3)))
        assert found.control.value == approx(reference.params[0], rel=1e-10)
        assert found.effect.value == approx(reference.params[arm], rel=1e-9)
        assert standard_error(arms, found.effect) == approx(reference.bse[arm], rel=0.005)


def test_a_shared_slope_comes_from_all_arms_and_the_others_from_each():
    rng = np.random.default_rng(0)
    data = [draw(rng, 3000), draw(rng, 400, 0.3, slope=2)]
    y, _, own, common = np.hstack(data)
    treated, own = np.repeat([0, 1], [3000, 400]), own - own.mean()
    slope = sm.OLS(y, np.column_stack([treated**0, treated, own, common])).fit().params[3]
    reference = sm.OLS(y - slope * common, np.column_stack([treated**0, treated, own, own * treated])).fit(
        "pinv", "HC2"
    )
    arms = [moments(*each) for each in data]
    found = compare(arms, 1, Columns(0, covariates=(2, 3), shared=(3,)))
    assert found.effect.value == approx(reference.params[1], rel=1e-9)
    assert standard_error(arms, found.effect) == approx(reference.bse[1], rel=0.02)


def test_constant_collinear_and_tiny_covariates_change_nothing():
    rng = np.random.default_rng(1)
    data = [draw(rng, 300), draw(rng, 300, 0.5)]
    lean = [moments(y, a, b) for y, _, a, b in data]
    padded = [moments(y, 1e9 + a, 1e-9 * b, np.full(300, 7.0), 3 * b) for y, _, a, b in data]
    expected, found = compare(lean, 1, Columns(0, None, (1, 2))), compare(padded, 1, Columns(0, None, (1, 2, 3, 4)))
    assert found.effect.value == approx(expected.effect.value, abs=1e-6)
    assert standard_error(padded, found.effect) == approx(standard_error(lean, expected.effect), rel=1e-6)


def test_clustered_errors_match_statsmodels():
    rng = np.random.default_rng(2)
    cluster = np.repeat(np.arange(200), rng.integers(1, 30, 200))
    treated = cluster % 2 == 1
    y = rng.normal(size=200)[cluster] + rng.normal(size=len(cluster))
    reference = sm.OLS(y, sm.add_constant(treated * 1.0)).fit(cov_type="cluster", cov_kwds={"groups": cluster})
    arms = [moments(y[side], cluster=cluster[side]) for side in (~treated, treated)]
    # statsmodels corrects by 200/199 over both arms, and liftsift by 100/99 in each.
    assert standard_error(arms, compare(arms, 1, Columns(0)).effect) == approx(reference.bse[1] * 1.0025, rel=5e-4)


@pytest.mark.slow
@pytest.mark.parametrize("columns", [Columns(0), Columns(0, 1), Columns(0, None, (2, 3)), Columns(0, 1, (2, 3))])
def test_errors_and_correlations_match_repeated_experiments(columns):
    """Slopes differ between arms, so the covariates' own sampling error matters."""
    rng = np.random.default_rng(3)
    values, predicted = [], []
    for _ in range(1200):
        arms = [moments(*draw(rng, 300)), moments(*draw(rng, 600, 1, slope=4)), moments(*draw(rng, 600))]
        one, other = compare(arms, 1, columns), compare(arms, 2, columns)
        estimates = [one.effect, one.lift, other.effect]
        values.append([each.value for each in estimates])
        predicted.append(covariance(arms, estimates))
    expected = np.mean(predicted, axis=0)
    spread = np.sqrt(expected.diagonal())
    assert np.std(values, axis=0) == approx(spread, rel=0.07)
    assert np.corrcoef(np.transpose(values)) == approx(expected / np.outer(spread, spread), abs=0.08)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_lifts_interval_holds_the_lifts_that_a_test_accepts(sign):
    rng = np.random.default_rng(4)
    control, treatment = sign * rng.exponential(1, 30), sign * rng.exponential(2, 50)
    arms = [moments(control), moments(treatment)]
    found = WelchTest.from_comparison(arms, compare(arms, 1, Columns(0)))
    bounds, reach = found.lift_interval(0.05), stats.t.isf(0.025, found.dof)
    statistics = [stats.ttest_ind(treatment, (1 + sign * lift) * control, equal_var=False).statistic for lift in bounds]
    assert statistics == approx([reach, -reach])
    assert found.lift_interval(1e-15) is None


def test_a_lift_has_the_sign_of_its_effect():
    arms = [moments([-11, -9]), moments([-6, -4])]
    assert compare(arms, 1, Columns(0)).lift.value == approx(0.5)


def test_a_control_mean_of_zero_gives_an_effect_and_no_lift():
    found = compare([moments([0.1, 0.2, -0.3]), moments([1, 2, 3])], 1, Columns(0))
    assert found.effect.value == approx(2)
    assert found.lift is None


def test_a_zero_denominator_and_an_empty_arm_are_not_estimable():
    with pytest.raises(NotEstimableError, match="denominator is zero in the control"):
        compare([moments([1, 2], [0, 0]), moments([1, 2], [1, 1])], 1, Columns(0, 1))
    with pytest.raises(NotEstimableError, match="No unit in the variant"):
        compare([moments([1, 2]), moments([])], 1, Columns(0))
