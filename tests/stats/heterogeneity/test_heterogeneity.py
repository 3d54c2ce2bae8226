"""Projections, factor selection and posteriors, against statsmodels, SciPy and the Bayesian bootstrap itself."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

from liftsift.stats.bayes.posteriors import (
    InfluenceHistogram,
    NormalPosterior,
    bayesian_bootstrap,
    effect_posterior,
    mean_posterior,
    summarise_draws,
    summarise_normal,
)
from liftsift.stats.estimation.robust_ols import Projection, independent_columns
from liftsift.stats.estimation.treatment_effects import Columns
from liftsift.stats.heterogeneity.factors import (
    InteractionSlopes,
    choose_selection_method,
    published_hte_knockoff_slopes,
    robust_slopes,
    select_factors,
)
from liftsift.stats.testing.sequential import wald_e_values
from support import moments


def arm(size, seed, slope=0.0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3, size)) + np.array([[0], [5], [1e6]])
    return x, (1 + slope) * x[0] + rng.normal(size=size) * (1 + abs(x[0]))


def fitted(x, y):
    return Projection.of(moments(y, *x), 0, np.arange(1, len(x) + 1))


def test_the_sandwiches_are_statsmodels_hc0_and_hc3():
    x, y = arm(300, 0)
    fit, model = fitted(x, y), sm.OLS(y, sm.add_constant((x - x.mean(axis=1, keepdims=True)).T))
    influence, scores = fit.errors(x, y)
    assert fit.slopes == pytest.approx(model.fit().params[1:])
    assert influence @ influence.T == pytest.approx(model.fit(cov_type="HC0").cov_params()[1:, 1:])
    assert fit.sandwich(scores @ scores.T) == pytest.approx(model.fit(cov_type="HC3").cov_params()[1:, 1:])


def test_closed_forms_match_the_bayesian_bootstrap():
    (x0, y0), (x1, y1) = arm(1500, 0), arm(3000, 1, slope=0.1)
    rng, centre, draws = np.random.default_rng(2), np.hstack([x0, x1]).mean(axis=1), []
    designs = [sm.add_constant(x.T - centre) for x in (x0, x1)]
    for _ in range(4000):
        weights = rng.exponential(size=len(y0)), rng.exponential(size=len(y1))
        b0, b1 = (np.linalg.solve(d.T * w @ d, d.T * w @ y) for d, w, y in zip(designs, weights, (y0, y1), strict=True))
        control = np.average(y0, weights=weights[0])
        draws.append([control, np.average(y1, weights=weights[1]) - control, *(b1 - b0)[:2]])
    arms, fits = [moments(y0, *x0), moments(y1, *x1)], [fitted(x0, y0), fitted(x1, y1)]
    slope_variance = sum(
        np.sum(fit.errors(*each)[0][0] ** 2) for fit, each in zip(fits, ((x0, y0), (x1, y1)), strict=True)
    )
    closed = [
        mean_posterior(arms[0], 0),
        effect_posterior(arms, 1, Columns(0)),
        effect_posterior(arms, 1, Columns(0, None, (1, 2, 3))),
        NormalPosterior(fits[1].slopes[0] - fits[0].slopes[0], slope_variance),
    ]
    for posterior, sampled in zip(closed, np.transpose(draws), strict=True):
        assert posterior.mean == pytest.approx(sampled.mean(), abs=0.06 * sampled.std())
        assert posterior.variance**0.5 == pytest.approx(sampled.std(), rel=0.04)


def test_the_tallied_bootstrap_has_the_skewed_distribution_of_rubins():
    rng = np.random.default_rng(0)
    y = rng.lognormal(0, 2, 400) * (rng.random(400) < 0.3)
    parts = np.split((y - y.mean()) / len(y), [150])
    ours = bayesian_bootstrap(
        y.mean(),
        [InfluenceHistogram.from_values(parts[0]).merge(InfluenceHistogram.from_values(parts[1]))],
        draws=20_000,
        seed=1,
    )
    rubins = rng.dirichlet(np.ones(400), 20_000) @ y
    assert stats.skew(rubins) > 0.7
    assert stats.ks_2samp(ours, rubins).statistic < 0.02


def test_a_histogram_with_many_bins_keeps_the_posteriors_spread_and_skew():
    y = np.subtract(*np.random.default_rng(0).lognormal(0, [[2.5], [2]], (2, 20_000)))
    influence = (y - y.mean()) / len(y)
    fine = InfluenceHistogram.from_values(influence)
    coarse = fine.coarsened()
    assert len(coarse.bins) < len(fine.bins) / 5
    # A Dirichlet-weighted sum's variance and third moment follow from these sums of powers.
    for power, tolerance in ((2, 2e-3), (3, 6e-3)):
        assert coarse.counts @ (coarse.totals / coarse.counts) ** power == pytest.approx(
            sum(influence**power), rel=tolerance
        )
    draws = bayesian_bootstrap(y.mean(), [fine], draws=20_000, seed=1)
    assert draws.std() == pytest.approx(y.std() / (len(y) + 1) ** 0.5, rel=0.03)


@pytest.mark.parametrize("better", [1, -1])
def test_chance_and_loss_are_their_integrals(better):
    exact, normal = summarise_normal(NormalPosterior(0.5, 4), better, 0.1), stats.norm(0.5, 2)
    assert exact.chance_to_beat == pytest.approx(normal.sf(0) if better > 0 else normal.cdf(0))
    assert exact.expected_loss == pytest.approx(normal.expect(lambda x: max(-better * x, 0)), rel=1e-5)
    sampled = summarise_draws(normal.ppf(np.linspace(0, 1, 100_001)[1:-1]), better, 0.1)
    assert vars(sampled) == pytest.approx(vars(exact), abs=0.002)


def test_the_printed_slopes_are_a_regression_of_the_transformed_outcome():
    (x0, y0), (x1, y1) = arm(200, 0), arm(400, 1, slope=1)
    x = np.hstack([x0, x1])
    model = sm.OLS(np.concatenate([-3 * y0, 1.5 * y1]), sm.add_constant(x.T - x.mean(axis=1))).fit()
    ours = published_hte_knockoff_slopes(moments(y0, *x0), moments(y1, *x1), 0, np.arange(1, 4))
    assert ours.values == pytest.approx(model.params[1:])
    assert ours.covariance == pytest.approx(model.cov_params()[1:, 1:])


def test_a_skewed_metric_in_unequal_arms_never_gets_a_smaller_covariance():
    data = arm(200, 0), arm(2000, 1, slope=3)
    fits = [fitted(x, y * scale) for (x, y), scale in zip(data, (1, 3), strict=True)]
    scores = [fit.errors(x, y * scale)[1] for fit, (x, y), scale in zip(fits, data, (1, 3), strict=True)]
    plain, guarded = (robust_slopes(fits, [each @ each.T for each in scores], skew).covariance for skew in (0, 10))
    assert np.linalg.eigvalsh(guarded - plain).min() > -1e-12
    assert guarded.trace() > 2 * plain.trace()


def test_grouped_knockoffs_hold_the_level_and_find_strong_factors():
    factor_of, rng, shares, power = np.repeat(np.arange(24), [1, 2] * 12), np.random.default_rng(0), [], []
    covariance = np.linalg.inv(linalg.toeplitz(0.3 ** np.arange(len(factor_of))))  # Of positively correlated terms.
    for seed in range(80):
        values = rng.multivariate_normal(5.0 * (factor_of < 8), covariance)
        selected = select_factors(
            InteractionSlopes(values, covariance), factor_of, "knockoff", alpha=0.2, seed=seed
        ).selected
        shares.append(selected[8:].sum() / max(selected.sum(), 1))
        power.append(selected[:8].mean())
    assert np.mean(shares) < 0.2 + 2 * stats.sem(shares)
    assert np.mean(power) > 0.9
    assert [choose_selection_method(count, 0.2) for count in (5, 40)] == ["wald", "knockoff"]


@pytest.mark.parametrize("dimensions", [1, 4])
def test_wald_e_values_average_one_with_no_effect(dimensions):
    mean = stats.chi2(dimensions).expect(lambda w: wald_e_values(w, dimensions, 0.2), ub=600)
    assert mean == pytest.approx(1, rel=1e-4)


def test_collinear_and_constant_columns_are_found_in_either_arm():
    a, b = np.random.default_rng(0).normal(size=(2, 50))
    arms = [moments(a, 2 * a + 1e9, b, a - b, b * 0, a * b), moments(b, 2 * b, a, b - a, b * 0, a * 0)]
    assert independent_columns(arms, np.arange(6)).tolist() == [True, False, True, False, False, False]
