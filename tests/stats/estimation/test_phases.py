import numpy as np
import pytest
import statsmodels.api as sm

from liftsift.stats.estimation.delta_method import standard_error
from liftsift.stats.estimation.ramp_phase_weights import phase_weights, reweighted, thinning_proportions
from liftsift.stats.estimation.treatment_effects import Columns, compare
from support import moments

SIZES = np.array([[60, 40, 0], [50, 70, 30], [80, 0, 45]])


def compared(cells, sizes, arm, columns=Columns(0)):  # noqa: B008
    weights = phase_weights(sizes, arm)
    arms = [reweighted([row[n] for row in cells], weights[:, n], sizes[:, n]) for n in range(sizes.shape[1])]
    effect = compare(arms, arm, columns).effect
    return effect.value, standard_error(arms, effect)


@pytest.mark.parametrize(("arm", "shared"), [(1, [0, 1]), (2, [1, 2])])
def test_it_is_the_stratified_difference_over_the_phases_that_have_both(arm, shared):
    rng = np.random.default_rng(0)
    values = [[1e6 + rng.gamma(2, 1 + phase, size) for size in row] for phase, row in enumerate(SIZES)]
    pairs = [(values[phase][0], values[phase][arm]) for phase in shared]
    shares = np.array([len(a) + len(b) for a, b in pairs]) / SIZES[np.ix_(shared, [0, arm])].sum()
    variance = shares**2 @ [a.var(ddof=1) / len(a) + b.var(ddof=1) / len(b) for a, b in pairs]
    expected = shares @ [b.mean() - a.mean() for a, b in pairs], np.sqrt(variance)
    assert compared([[moments(each) for each in row] for row in values], SIZES, arm) == pytest.approx(
        expected, rel=1e-7
    )


def test_adjustment_is_weighted_least_squares():
    rng, sizes = np.random.default_rng(1), np.array([[90, 20], [50, 70]])
    phase, arm = np.divmod(np.repeat(np.arange(4), sizes.ravel()), 2)
    x = rng.normal(phase, 1)
    y, weights = x * (1 + arm) + 3 * phase + rng.normal(size=len(x)), phase_weights(sizes, 1)[phase, arm]
    centred = x - np.average(x, weights=weights)
    expected = sm.WLS(y, np.column_stack([arm, np.ones(len(x)), centred, arm * centred]), weights).fit().params[0]
    cells = [[moments(y[(phase == p) & (arm == a)], x[(phase == p) & (arm == a)]) for a in (0, 1)] for p in (0, 1)]
    assert compared(cells, sizes, 1, Columns(0, covariates=(1,)))[0] == pytest.approx(expected)


def test_errors_hold_with_phases_of_one_or_two_units():
    rng, scores = np.random.default_rng(2), []
    for _ in range(150):
        sizes = rng.integers(0, 4, (40, 2))
        cells = [[moments(rng.normal(phase / 20, 1, size)) for size in row] for phase, row in enumerate(sizes)]
        scores.append(np.divide(*compared(cells, sizes, 1)))
    assert abs(np.mean(scores)) < 0.25
    assert 0.8 < np.std(scores) < 1.12


def test_a_one_percent_phase_costs_almost_no_precision():
    sizes = np.array([[9900, 100], [5000, 5000]])
    weights = phase_weights(sizes, 1) / sizes.sum(axis=0)
    assert (weights**2 * sizes).sum() < 1.03 / (sizes.prod(axis=1) / sizes.sum(axis=1)).sum()


def test_thinning_leaves_one_split_in_every_shared_phase():
    kept = thinning_proportions(SIZES, 1) * SIZES
    assert kept[:2, 1] / kept[:2, 0] == pytest.approx([1, 1])
    assert kept.round(9).tolist() == [[40, 40, 0], [50, 50, 0], [0, 0, 0]]
