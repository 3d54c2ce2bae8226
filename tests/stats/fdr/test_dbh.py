import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import linalg, stats
from statsmodels.stats.multitest import multipletests

from liftsift.stats import dbh
from liftsift.stats.fdr import dbh_calibration
from liftsift.stats.fdr.p_value_corrections import CUTOFFS, corrected_interval_alphas, harmonic_number, reject


def p_values(z, side):
    return {"two": 2 * stats.norm.sf(abs(z)), "right": stats.norm.sf(z), "left": stats.norm.cdf(z)}[side]


def brute_force(z, corr, index, alpha, gamma, side):
    """The integral on a fine grid, with SciPy's BH at every point."""
    q = stats.false_discovery_control(p_values(z, side))[index]
    t = np.arange(-7, 7, 0.0005) + 0.00025
    moved = stats.false_discovery_control(p_values(z + np.outer(t - z[index], corr[index]), side), axis=1)
    baseline = moved <= gamma * alpha
    baseline[:, index] = True
    return q, np.sum((moved[:, index] <= q * (1 + 1e-9)) / baseline.sum(axis=1) * stats.norm.pdf(t)) * 0.0005


def problem(seed, size):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(size, rng.integers(1, size + 2)))
    covariance = loadings @ loadings.T + rng.choice([0, 0.1, 2]) * np.eye(size)
    return rng.normal(0, 2.2, size), covariance / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))


def test_every_reference_problem(public_data):
    lines = [json.loads(line) for line in (public_data / "dbh_reference.jsonl").read_text().splitlines()]
    assert len(lines) > 50
    for line in lines:
        found = dbh(line["z"], line["corr"], alpha=line["alpha"], side=line["side"], gamma=line["gamma"])
        assert np.flatnonzero(found.calibrated).tolist() == line["calibrated"]


@pytest.mark.slow
@pytest.mark.parametrize("side", ["two", "right", "left"])
@pytest.mark.parametrize("seed", range(8))
def test_calibration_agrees_with_a_brute_force_integral(seed, side, monkeypatch):
    """Both the choice, and the integral itself, which is bracketed to within 0.3% whichever way it is cut up."""
    z, corr = problem(seed, 3 + seed)
    alpha, gamma = 0.2, [1, 0.95, 0.4][seed % 3]
    calibrated = dbh(z, corr, alpha=alpha, side=side, gamma=gamma).calibrated
    for index in range(len(z)):
        q, integral = brute_force(z, corr, index, alpha, gamma, side)
        if abs(integral * len(z) / alpha - 1) > 0.003:
            assert calibrated[index] == (q < 2 * alpha and integral <= alpha / len(z))
        if 1e-4 < q < 0.5:
            turned, two_sided = -z if side == "left" else z, side == "two"
            levels = [
                dbh_calibration.bh_z_thresholds(x, len(z), two_sided=two_sided) for x in (q * (1 + 1e-9), gamma * alpha)
            ]
            exact = dbh_calibration.CalibrationIntegral(
                turned - corr[index] * turned[index], corr[index], *levels, two_sided=two_sided
            )
            monkeypatch.setattr(dbh_calibration, "MAX_CROSSINGS", [20_000, 3][index % 2])
            assert exact.is_at_most(1.003 * integral)
            assert not exact.is_at_most(0.997 * integral)


@given(seed=st.integers(0, 10_000), size=st.integers(1, 30))
def test_with_independent_one_sided_tests_it_is_bh(seed, size):
    z = np.random.default_rng(seed).normal(1, 2, size)
    found = dbh(z, np.eye(size), alpha=0.1, side="right")
    assert list(found.rejected) == list(stats.false_discovery_control(stats.norm.sf(z)) <= 0.1)
    assert (found.gamma, found.pruned) == (1, False)


@given(seed=st.integers(0, 10_000), size=st.integers(1, 15))
def test_dby_finds_all_that_by_does_and_never_prunes(seed, size):
    z, corr = problem(seed, size)
    found = dbh(z, corr, alpha=0.2, gamma=1 / harmonic_number(size))
    assert (found.rejected >= reject(p_values(z, "two"), "by", 0.2)).all()
    assert not found.pruned


def test_pruning_is_seeded_and_keeps_a_self_consistent_subset():
    problems = (problem(seed, 6) for seed in range(5000))
    z, corr = next(each for each in problems if (r := dbh(*each, alpha=0.3, gamma=1)).pruned and r.calibrated.sum() > 1)
    runs = [dbh(z, corr, alpha=0.3, gamma=1, seed=seed) for seed in range(60)]
    assert len({tuple(run.rejected) for run in runs}) > 1
    assert list(dbh(z, corr, alpha=0.3, gamma=1, seed=7).rejected) == list(runs[7].rejected)
    in_bh = stats.false_discovery_control(p_values(z, "two")) <= 0.3
    holm = multipletests(p_values(z, "two"), 0.3, "holm")[0]
    for seed, run in enumerate(runs):
        scores = np.random.default_rng(seed).random(6) * (in_bh.sum() + ~in_bh)
        largest = max(r for r in range(7) if np.sum(run.calibrated & (scores <= r)) >= r)
        assert list(run.rejected) == list(run.calibrated & ((scores <= largest) | holm))


@pytest.mark.parametrize("pruned_problem", [175, 327, 365, 409])
def test_pruning_never_costs_what_holm_keeps(pruned_problem):
    z, corr = problem(pruned_problem, 6)
    holm = multipletests(p_values(z, "two"), 0.3, "holm")[0]
    runs = [dbh(z, corr, alpha=0.3, gamma=1, seed=seed) for seed in range(30)]
    assert holm.any()
    assert all(run.pruned and run.rejected[holm].all() for run in runs)


@pytest.mark.slow
def test_the_false_discovery_rate_holds_where_bh_has_no_guarantee():
    """Two opposed one-sided nulls push BH above its level."""
    rng, corr = np.random.default_rng(0), np.array([[1, -0.7], [-0.7, 1]])
    draws = rng.multivariate_normal([0, 0], corr, 3000)
    assert np.mean([dbh(z, corr, alpha=0.4, side="right").rejected.any() for z in draws]) <= 0.4 + 2 * 0.009


@pytest.mark.parametrize(
    ("z", "corr", "expected"),
    [
        ([], [], []),
        ([1.97], [[1]], [True]),
        ([1.95], [[1]], [False]),
        ([40, -400, 0.1], linalg.toeplitz([1, 0.5, 0.25]), [True, True, False]),
        ([2.1, 2.1, -2.1], [[1, 1, -1], [1, 1, -1], [-1, -1, 1]], [True] * 3),
        ([2.7, 2.6, 0], [[1, 0.9, 0.9], [0.9, 1, 0.55], [0.9, 0.55, 1]], [True, True, False]),
    ],
    ids=["none", "one", "one short", "huge", "duplicates", "indefinite"],
)
def test_edges(z, corr, expected):
    assert list(dbh(z, corr, alpha=0.05).rejected) == expected


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"corr": np.eye(2)}, "must be 3 by 3"),
        ({"corr": [1, 1, 1]}, "must be a matrix"),
        ({"corr": [[1, 0, 0], [0, 1], [1]]}, "rows of equal length"),
        ({"corr": 2 * np.eye(3)}, "ones on its diagonal"),
        ({"corr": linalg.toeplitz([1, 1.44, 0])}, "between −1 and 1"),
        ({"corr": np.triu(np.ones((3, 3)))}, "symmetric"),
        ({"corr": linalg.toeplitz([1, 0.9, -0.9])}, "far from positive semi-definite"),
        ({"corr": linalg.toeplitz([1, np.nan, 0])}, r"corr\[0, 1\] is not a finite number"),
        ({"z": [1, np.nan, 3]}, r"z\[1\] is not a finite number"),
        ({"alpha": 5}, "alpha must be between"),
        ({"gamma": 0}, "gamma must be above 0"),
        ({"side": "both"}, "side must be"),
    ],
)
def test_a_malformed_argument_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        dbh(**{"z": [1, 2, 3], "corr": np.eye(3), "alpha": 0.1, **changes})


P_VALUES = st.lists(st.sampled_from([1e-9, 0.01, 0.02, 1.0]) | st.floats(0.001, 1), min_size=1, max_size=25).map(
    np.array
)


@pytest.mark.slow
@settings(max_examples=15)
@given(P_VALUES)
def test_the_other_methods_agree_with_scipy_and_statsmodels(p):
    alpha = 0.0973
    for method in ("bh", "by"):
        assert list(reject(p, method, alpha)) == list(stats.false_discovery_control(p, method=method) <= alpha)
    for method in ("holm", "bonferroni"):
        assert list(reject(p, method, alpha)) == list(multipletests(p, alpha, method)[0])
    nulls = (1 + np.sum(p > 0.5)) / 0.5 / len(p)
    tested = stats.false_discovery_control(np.where(p <= 0.5, p, 1)) * nulls <= alpha
    assert list(reject(p, "adaptive_bh", alpha)) == list(tested & (p <= 0.5))


@given(P_VALUES, st.sampled_from(list(CUTOFFS)))
def test_intervals_leave_out_zero_just_for_discoveries(p, method):
    rejected = reject(p, method, 0.0973)
    levels = corrected_interval_alphas(p, rejected, CUTOFFS[method](p, 0.0973))
    assert list(p < levels) == list(rejected)
    if method == "bh":
        assert levels[rejected] == approx(0.0973 * rejected.mean())
