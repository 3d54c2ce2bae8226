import numpy as np
import pytest
import statsmodels.api as sm
from pytest import approx

from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import standard_error
from liftsift.stats.estimation.treatment_effects import Columns, NotEstimableError, compare
from liftsift.stats.variance_weighting.estimators import compare_by_strata, compare_by_unit, precision_weights

STRATA = [Columns(1), Columns(2), Columns(3)]


def arm(y, stratum):
    present = np.array([stratum >= 0, *(stratum == each for each in range(3))])
    return Moments.of(np.tile(y, (4, 1)), present, np.arange(4))


def draw(rng, size, lift):
    stratum = rng.choice(3, size, p=[0.5, 0.4, 0.1])
    return (1 + lift) * rng.normal(np.array([1, 3, 20])[stratum], np.array([1, 2, 60])[stratum]), stratum


def test_the_lift_is_the_formula_written_out():
    rng = np.random.default_rng(0)
    data = [draw(rng, 900, 0), draw(rng, 500, 0.1)]
    top = bottom = 0
    for each in range(3):
        control, treatment = (y[stratum == each] for y, stratum in data)
        size = len(control) + len(treatment)
        variance = (control.var() * len(control) + treatment.var() * len(treatment)) / size
        weight = size * np.concatenate([control, treatment]).mean() / variance
        top, bottom = top + weight * (treatment.mean() - control.mean()), bottom + weight * control.mean()
    assert compare_by_strata([arm(*each) for each in data], 1, Columns(0), STRATA).lift.value == approx(top / bottom)


def test_a_proportional_lift_is_recovered_with_an_honest_and_smaller_error():
    rng = np.random.default_rng(1)
    runs = []
    for _ in range(1000):
        arms = [arm(*draw(rng, 2000, 0)), arm(*draw(rng, 2000, 0.05))]
        lift = compare_by_strata(arms, 1, Columns(0), STRATA).lift
        runs.append((lift.value, standard_error(arms, lift), compare(arms, 1, Columns(0)).lift.value))
    lifts, errors, plain = np.transpose(runs)
    assert lifts.mean() == approx(0.05, abs=3 * lifts.std() / np.sqrt(len(lifts)))
    assert errors.mean() == approx(lifts.std(), rel=0.07)
    assert lifts.std() < plain.std() / 3


@pytest.mark.slow
def test_small_strata_have_a_larger_error_than_first_order_shows():
    rng, stratum, z = np.random.default_rng(0), np.arange(36) % 3, []
    for _ in range(5000):
        arms = [arm(rng.normal(10, 1, 36), stratum) for _ in range(2)]
        found = compare_by_strata(arms, 1, Columns(0), STRATA)
        z.append([each.effect.value / standard_error(arms, each.effect) for each in (found, found.widened())])
    first_order, widened = np.var(z, axis=0)
    assert first_order > 1.1
    assert widened == approx(1, abs=0.07)
    assert compare_by_strata([arm(*draw(rng, 2000, 0)) for _ in range(2)], 1, Columns(0), STRATA).inflation == 1


def test_a_stratum_that_does_not_vary_gets_a_finite_weight():
    size, mean, variance = np.array([[10, 10, 20], [0, 1, 4], [0, 0, 8]], dtype=float)
    assert list(precision_weights(size, mean, variance, "relative")) == [0, 5, 10]
    assert list(precision_weights(size, mean, variance, "absolute")) == [1.25, 1.25, 2.5]


def units(rng, size, lift):
    """Rows of outcome, covariate, stratum and weight."""
    y, stratum = draw(rng, size, 0)
    x = 0.7 * y + draw(rng, size, 0)[0].clip(-3, 3)
    return np.array([(1 + lift) * y, x, stratum, np.array([1, 0.75, 0.01])[stratum] * rng.uniform(0.5, 2, size)])


def estimate(data, by, scale, adjust):
    arms = []
    for y, x, stratum, w in data:
        present = np.array([stratum >= 0, *(stratum == each for each in range(3))])
        arms.append(Moments.of([y, x, w * y, w, w * x, *[y, x] * 3], present, np.repeat(range(4), [5, 2, 2, 2])))
    overall = Columns(0, None, (1,) * adjust)
    if by == "unit":
        return arms, compare_by_unit(arms, 1, overall, Columns(2, 3, (3, 4) * adjust), scale)
    return arms, compare_by_strata(arms, 1, overall, [Columns(c, None, (c + 1,) * adjust) for c in (5, 7, 9)], scale)


@pytest.mark.slow
@pytest.mark.parametrize("adjust", [False, True])
@pytest.mark.parametrize("scale", ["relative", "absolute"])
@pytest.mark.parametrize("by", ["strata", "unit"])
def test_the_delta_method_agrees_with_a_bootstrap(by, scale, adjust):
    rng = np.random.default_rng(2)
    data = [units(rng, 3000, 0), units(rng, 1500, 0.1)]
    arms, found = estimate(data, by, scale, adjust)
    draws = []
    for _ in range(500):
        resampled = [each[:, rng.integers(each.shape[1], size=each.shape[1])] for each in data]
        again = estimate([(y, x, s.astype(int), w) for y, x, s, w in resampled], by, scale, adjust)[1]
        draws.append((again.effect.value, again.lift.value))
    assert np.std(draws, axis=0) == approx([standard_error(arms, each) for each in (found.effect, found.lift)], rel=0.1)


def test_the_error_is_right_where_the_weight_is_both_denominator_and_covariate():
    """Adjusting for the weight takes all the noise out of the denominator, however much weights differ."""
    rng, found = np.random.default_rng(0), []
    for _ in range(400):
        w = rng.lognormal(0, 1, (2, 1000))
        y = rng.normal(10, 1, (2, 1000)) / w
        arms = [Moments.of([y[a], w[a] * y[a], w[a]], np.ones((1, 1000), bool), np.zeros(3, int)) for a in (0, 1)]
        effect = compare_by_unit(arms, 1, Columns(0), Columns(1, 2, (2,)), "absolute").effect
        found.append(effect.value / standard_error(arms, effect))
    assert np.std(found) == approx(1, abs=0.1)


def test_weights_by_unit_on_the_absolute_scale_are_weighted_least_squares():
    rng = np.random.default_rng(3)
    data = [units(rng, 3000, 0), units(rng, 1500, 0.1)]
    y, _, _, w = np.hstack(data)
    reference = sm.WLS(y, sm.add_constant(np.repeat([0, 1], [3000, 1500])), weights=w).fit(cov_type="HC1")
    arms, found = estimate(data, "unit", "absolute", False)
    assert found.effect.value == approx(reference.params[1])
    assert standard_error(arms, found.effect) == approx(reference.bse[1], rel=1e-3)


def test_a_stratum_that_misses_an_arm_is_not_estimable():
    stratum = np.repeat([0, 1, 2], 10)
    with pytest.raises(NotEstimableError, match="too few units"):
        compare_by_strata([arm(np.arange(30.0), stratum), arm(np.arange(20.0), stratum[:20])], 1, Columns(0), STRATA)
