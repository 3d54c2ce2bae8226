import numpy as np
from pytest import approx

from liftsift.stats.delta import standard_error
from liftsift.stats.effects import Columns, compare
from liftsift.stats.moments import Moments
from liftsift.stats.weighting import compare_weighted, stratum_weights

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
    assert compare_weighted([arm(*each) for each in data], 1, Columns(0), STRATA).lift.value == approx(top / bottom)


def test_a_proportional_lift_is_recovered_with_an_honest_and_smaller_error():
    rng = np.random.default_rng(1)
    runs = []
    for _ in range(1000):
        arms = [arm(*draw(rng, 2000, 0)), arm(*draw(rng, 2000, 0.05))]
        lift = compare_weighted(arms, 1, Columns(0), STRATA).lift
        runs.append((lift.value, standard_error(arms, lift), compare(arms, 1, Columns(0)).lift.value))
    lifts, errors, plain = np.transpose(runs)
    assert lifts.mean() == approx(0.05, abs=3 * lifts.std() / np.sqrt(len(lifts)))
    assert errors.mean() == approx(lifts.std(), rel=0.07)
    assert lifts.std() < plain.std() / 3


def test_a_stratum_that_does_not_vary_gets_a_finite_weight():
    stratum = np.repeat([0, 1, 2], 10)
    y = np.concatenate([np.zeros(10), np.ones(10), np.arange(10)])
    silent, constant, varying = stratum_weights([arm(y, stratum), arm(y, stratum)], STRATA)
    assert silent == 0
    assert constant == varying == approx(20 * 4.5 / 8.25)
