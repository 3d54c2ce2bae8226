import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from statsmodels.stats.multitest import fdrcorrection_twostage

from liftsift.stats import Prior, rank_by_lifts, rank_log_lifts
from liftsift.stats.ranking.choose_tests_to_ship import knapsack, quadrants, sun_cai, two_stage_bh, weighted_bh
from liftsift.stats.ranking.log_lifts import log_relative_risk
from liftsift.stats.ranking.priors import NULL_PENALTY, fit_priors, lift_posterior

seeds = st.integers(0, 10**6)


def counts(seed, size=400, lift=0.25):
    rng = np.random.default_rng(seed)
    true = lift * rng.choice([0, 1, -1], size, p=[0.7, 0.2, 0.1])
    n = np.full(size, 5000)
    return (rng.binomial(n, 0.05), n, rng.binomial(n, 0.05 * (1 + true)), n), true


def test_the_correction_removes_most_of_the_exact_bias():
    control, treatment = (each.ravel() for each in np.meshgrid(np.arange(1.0, 90), np.arange(100.0, 420)))
    chance = stats.binom.pmf(control, 400, 0.05) * stats.binom.pmf(treatment, 4000, 0.06)
    found = log_relative_risk(control, 400 + 0 * control, treatment, 4000 + 0 * control)
    raw = chance @ np.log(treatment / control / 10) - np.log(1.2)
    assert raw > 0.02
    assert abs(chance @ found.value - np.log(1.2)) < raw / 10
    assert np.sqrt(chance @ (found.value - np.log(1.2)) ** 2) == pytest.approx(chance @ found.se, rel=0.03)


@pytest.mark.parametrize("h", [-3.0, 0.4, 2.5])
def test_the_posterior_matches_numerical_integration(h):
    prior = Prior(np.array([0, -2, 1.5]), np.array([0, 1, 0.8]), np.array([0.6, 0.1, 0.3]))

    def mass(weight, high=15):
        def density(x):
            return weight(x) * stats.norm.pdf(h - x) * (0.1 * stats.norm.pdf(x, -2) + 0.3 * stats.norm.pdf(x, 1.5, 0.8))

        return integrate.quad(density, -15, high)[0] + 0.6 * stats.norm.pdf(h)

    found = lift_posterior(np.array([h]), np.array([0.2]), prior)
    assert found.lfdr[0] == pytest.approx(mass(lambda x: 1, 0) / mass(lambda x: 1))
    assert found.expected_ratio[0] == pytest.approx(mass(lambda x: np.exp(0.2 * x)) / mass(lambda x: 1))


def test_the_fit_is_the_one_that_penalised_em_reaches():
    rng = np.random.default_rng(0)
    h = rng.normal(rng.choice([0, 3, -2], 300, p=[0.7, 0.2, 0.1]))
    (prior,) = fit_priors(h, np.ones(300)).priors
    densities = stats.norm.pdf(h[:, None], prior.means, np.sqrt(1 + prior.sds**2))
    weights = np.full(len(prior.means), 1 / len(prior.means))
    for _ in range(10_000):
        weights = weights * ((1 / (densities @ weights)) @ densities) + NULL_PENALTY * 300**0.5 * (prior.means == 0)
        weights /= weights.sum()
    assert prior.weights == pytest.approx(weights, abs=0.005)


@pytest.mark.parametrize("grows", [False, True])
def test_expected_lifts_are_near_the_oracles_whether_or_not_lifts_grow_with_their_errors(grows):
    rng = np.random.default_rng(0)
    se = rng.choice([0.3, 0.1, 0.03, 0.01], 700)
    spread = 2 * se if grows else np.full(700, 0.04)
    observed = rng.normal(rng.normal(0, spread), se)
    oracle = observed * spread**2 / (spread**2 + se**2)
    auto, standardised = (
        np.log1p(rank_log_lifts(observed, se, prior_scale=scale).expected_lift) for scale in ("auto", "standardised")
    )
    top = np.argsort(auto)[-20:]
    assert auto[top].mean() == pytest.approx(oracle[top].mean(), rel=0.2)
    assert np.array_equal(auto, standardised) == grows
    with pytest.raises(ValueError, match="prior_scale must be"):
        rank_log_lifts(observed, se, prior_scale="own")


@given(seeds)
def test_the_knapsack_is_within_one_item_of_the_best_subset(seed):
    rng = np.random.default_rng(seed)
    value, weight = rng.normal(0.3, 1, 10), rng.normal(0.2, 1, 10)
    subsets = np.array(list(itertools.product([0, 1], repeat=10)))
    chosen, quadrant = knapsack(value, weight), quadrants(value, weight)
    assert weight @ chosen <= 1e-12
    assert value @ chosen >= (subsets @ value)[subsets @ weight <= 0].max() - abs(value).max()
    assert chosen[quadrant == 1].all()
    assert not chosen[quadrant == 3].any()


@given(seeds)
def test_the_comparators_match_other_implementations(seed):
    p = np.random.default_rng(seed).random(60) ** 4
    assert (weighted_bh(p, 0.1, np.full(60, 3.0)) == (stats.false_discovery_control(p) <= 0.1)).all()
    assert (two_stage_bh(p, 0.1) == fdrcorrection_twostage(p, 0.1, method="bky", maxiter=1)[0]).all()
    most = np.sum(np.cumsum(np.sort(p)) / np.arange(1, 61) <= 0.1)
    assert (sun_cai(p, 0.1) == (stats.rankdata(p) <= most)).all()


def test_the_oracle_spends_its_level_and_no_more():
    rng = np.random.default_rng(0)
    prior = Prior(np.array([0, 3.0, -3]), np.zeros(3), np.array([0.8, 0.1, 0.1]))
    true, cost = rng.choice(prior.means, 100_000, p=prior.weights), rng.gamma(2, 1, 100_000)
    found = rank_log_lifts(0.05 * rng.normal(true), 0.05, profit=rng.exponential(size=100_000), cost=cost, prior=prior)
    assert np.average(found.lfdr, weights=cost * found.selected) == pytest.approx(0.05, abs=1e-3)
    assert np.average(true <= 0, weights=cost * found.selected) == pytest.approx(0.05, abs=0.01)


def test_a_fitted_ranking_holds_its_level_and_earns_more_than_bh():
    false, gains = [], []
    for seed in range(40):
        (arms, true), profit = counts(seed), np.random.default_rng(seed).gamma(0.25, 4, 400)
        found = rank_by_lifts(*arms, profit=profit)
        false.append(np.mean(true[found.selected] <= 0))
        gains.append([(profit * true) @ each for each in (found.selected, found.comparators["adaptive_bh"])])
    assert np.mean(false) <= 0.05
    ours, theirs = np.sum(gains, axis=0)
    assert ours > 1.1 * theirs


def test_with_no_winners_hardly_any_portfolio_ships():
    assert sum(rank_by_lifts(*counts(seed, 100, lift=0)[0]).selected.any() for seed in range(100)) <= 5


def test_few_tests_fall_back_to_bh():
    found = rank_by_lifts(*counts(1, 30, lift=0.5)[0])
    assert (found.method, found.prior, found.selected.any()) == ("bh", None, True)
    assert (found.selected == (stats.false_discovery_control(stats.norm.sf(found.log_lift / found.se)) <= 0.05)).all()
    assert np.isnan(found.lfdr).all()
    assert rank_by_lifts([], [], [], []).selected.shape == (0,)


def test_one_arm_of_a_test_ships_and_order_and_units_do_not_matter():
    (arms, _), test, order = counts(2), np.arange(400) // 4, np.random.default_rng(0).permutation(400)
    found = rank_by_lifts(*arms, test=test)
    assert np.bincount(test, found.selected).max() == 1
    again = rank_by_lifts(*(each[order] for each in arms), test=test[order], profit=1000, cost=0.01)
    assert (again.selected == found.selected[order]).all()


def test_extreme_counts_get_their_stated_treatment():
    edges = np.array([[0, 900, 0, 900], [900, 900, 900, 900], [0, 0, 0, 0], [0, 900, 60, 900], [800, 900, 900, 900]])
    found = rank_by_lifts(*np.hstack([edges.T, counts(3)[0]]))
    assert np.isnan(found.log_lift[:3]).all()
    assert found.quadrant[:3].tolist() == [0, 0, 0]
    assert not found.selected[:3].any()
    assert found.log_lift[3:5] == pytest.approx(np.log([60.5 / 0.5, 900.5 / 800.5]))
    assert np.isfinite(found.value[3:]).all()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"treatment_conversions": [5, 101]}, r"treatment_conversions\[1\] is more than treatment_n"),
        ({"control_conversions": [-1, 5]}, r"control_conversions\[0\] is negative"),
        ({"control_conversions": [0.05, 0.06]}, r"control_conversions\[0\] is not a whole number"),
        ({"control_n": [100, np.nan]}, r"control_n\[1\] is not a finite"),
        ({"control_n": [100]}, "must have 2 entries"),
        ({"cost": [1, 0]}, r"cost\[1\] is not above zero"),
        ({"profit": -1}, r"profit\[0\] is negative"),
        ({"alpha": 5}, "between 0 and 1"),
        ({"test": ["a"]}, "one label for each"),
        ({"prior": Prior([0, 1], [0], [0.5, 0.5])}, "prior.sds must have 2"),
        ({"prior": Prior([0, 1], [0, 0], [0.5, 0.2])}, "add up to 1"),
    ],
)
def test_bad_arguments_are_named(change, cause):
    good = {"control_conversions": [5, 6], "control_n": [100, 100], "treatment_conversions": [7, 8], "treatment_n": 100}
    with pytest.raises(ValueError, match=cause):
        rank_by_lifts(**good | change)
