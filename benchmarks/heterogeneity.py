"""False discoveries and power of the subgroup and factor tests, beside their printed forms."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from common import table
from scipy import stats

from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.robust_ols import Projection
from liftsift.stats.estimation.treatment_effects import Columns, NotEstimableError, compare
from liftsift.stats.fdr.p_value_corrections import reject
from liftsift.stats.heterogeneity.factors import published_hte_knockoff_slopes, robust_slopes, select_factors
from liftsift.stats.heterogeneity.subgroups import (
    SubgroupColumns,
    compare_within,
    estimate_deviation,
    published_hte_bh_deviations,
    select_subgroups_by_knockoffs,
)

RUNS, GROUPS, FACTORS = 400, 30, 40
BASELINES = np.geomspace(1, 20, GROUPS)
Outcome = Callable[[np.random.Generator, np.ndarray], np.ndarray]


def normal(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return mean * rng.normal(1, 1, len(mean))


def heavy(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    """80% zeros, and a log-normal tail."""
    return mean * 5 * (rng.random(len(mean)) < 0.2) * rng.lognormal(-0.5, 1, len(mean))


def rates(found: tuple[np.ndarray, ...], truth: np.ndarray) -> str:
    chosen = np.array(found)
    fdr = np.mean((chosen & ~truth).sum(axis=1) / np.maximum(chosen.sum(axis=1), 1))
    return f"{fdr:.3f} / {chosen[:, truth].mean():.2f}" if truth.any() else f"{fdr:.3f}"


def subgroup_run(
    rng: np.random.Generator,
    outcome: Outcome,
    effects: np.ndarray,
    units: int,
    share: float,
    scale: str,
    seed: int | None = None,
) -> list[np.ndarray]:
    """What BH and the printed form find, or with a `seed` what knockoffs and BH do."""
    group, treated = rng.integers(GROUPS, size=units), rng.random(units) < share
    y = outcome(rng, BASELINES[group] + treated * effects[group])
    present = np.vstack([group >= 0, group == np.arange(GROUPS)[:, None]])
    population = np.array([0, *np.repeat(range(1, GROUPS + 1), 2)])
    arms = [
        Moments.of([y[a], *[y[a], 1.0 * (y[a] != 0)] * GROUPS], present[:, a], population) for a in (~treated, treated)
    ]
    levels = [SubgroupColumns(Columns(1 + 2 * k), 2 + 2 * k) for k in range(GROUPS)]
    overall, tested = compare(arms, 1, Columns(0)), {}
    for k, level in enumerate(levels):
        with suppress(NotEstimableError):
            tested[k] = estimate_deviation(arms, 1, level, compare_within(arms, 1, level), overall, scale)
    found, filtered = np.zeros((2, GROUPS), dtype=bool)
    found[list(tested)] = reject(np.array([each.p_value for each in tested.values()]), "bh", 0.1)
    if seed is not None:
        filtered[list(tested)] = select_subgroups_by_knockoffs(arms, list(tested.values()), 0.1, seed)
        return [filtered, found]
    printed = [each.p_value for each in published_hte_bh_deviations(*arms, [level.columns.outcome for level in levels])]
    return [found, reject(np.array(printed), "bh", 0.1)]


def subgroups() -> None:
    """Every subgroup gains 0.5, or 10%. In three pairs, one gains and one loses 40% of the pair's lower baseline."""
    rows, shift = [], np.zeros(GROUPS)
    for low in (4, 14, 24):
        shift[[low, low + 1]] = 0.4 * BASELINES[low] * np.array([1, -1])
    for outcome, units, share, scale in (
        (normal, 15_000, 2 / 3, "absolute"),
        (normal, 60_000, 2 / 3, "absolute"),
        (heavy, 15_000, 2 / 3, "absolute"),
        (heavy, 120_000, 2 / 3, "absolute"),
        (heavy, 60_000, 0.9, "absolute"),
        (heavy, 120_000, 2 / 3, "relative"),
    ):
        cells = []
        for own in (0 * shift, shift):
            rng, shared = np.random.default_rng(0), 0.5 if scale == "absolute" else 0.1 * BASELINES
            runs = [subgroup_run(rng, outcome, shared + own, units, share, scale) for _ in range(RUNS)]
            cells.append([rates(found, own != 0) for found in zip(*runs, strict=True)])
        default, printed = zip(*cells, strict=True)
        printed = printed if scale == "absolute" else ("–", "–")
        rows.append([outcome.__name__, f"{units:,}", f"{share:.0%}", scale, *default, *printed])
    table(
        ["Outcome", "Units", "Treated", "Scale", "Default, none", "Default, six", "Printed, none", "Printed, six"], rows
    )


def filtered_subgroups() -> None:
    """As in `subgroups`, with none or eight pairs that differ."""
    rows, shift = [], np.zeros(GROUPS)
    for low in range(3, 27, 3):
        shift[[low, low + 1]] = 0.4 * BASELINES[low] * np.array([1, -1])
    for outcome, units in ((normal, 15_000), (normal, 60_000), (heavy, 120_000)):
        for own in (0 * shift, shift):
            rng = np.random.default_rng(0)
            runs = [subgroup_run(rng, outcome, 0.5 + own, units, 2 / 3, "absolute", seed) for seed in range(RUNS)]
            cells = [rates(found, own != 0) for found in zip(*runs, strict=True)]
            rows.append([outcome.__name__, f"{units:,}", np.count_nonzero(own), *cells])
    table(["Outcome", "Units", "Subgroups that differ", "Knockoffs", "BH"], rows)


def factor_run(
    rng: np.random.Generator, outcome: Outcome, slopes: np.ndarray, units: int, share: float, seed: int
) -> list[np.ndarray]:
    """Half the factors are skewed numbers and half are yes or no. They are correlated, and two set the baseline."""
    latent = 0.5 * rng.normal(size=units) + 0.87 * rng.normal(size=(FACTORS, units))
    x = np.where(np.arange(FACTORS)[:, None] % 2, latent > 0.8, np.exp(0.6 * latent))
    standard, treated = (x - x.min(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True), rng.random(units) < share
    y = outcome(rng, 1 + 2 * x[-2] + 6 * x[-1] + treated * (0.5 + slopes @ standard))
    rows, columns = np.vstack([y, x]), np.arange(1, FACTORS + 1)
    arms = [
        Moments.of(rows[:, a], np.ones((1, a.sum()), bool), np.zeros(FACTORS + 1, int)) for a in (~treated, treated)
    ]
    fits = [Projection.of(arm, 0, columns) for arm in arms]
    scores = [fit.errors(x[:, a], y[a])[1] for fit, a in zip(fits, (~treated, treated), strict=True)]
    robust = robust_slopes(fits, [each @ each.T for each in scores], stats.skew(y))
    ways = ((robust, "knockoff"), (robust, "wald"), (published_hte_knockoff_slopes(*arms, 0, columns), "knockoff"))
    return [select_factors(found, columns - 1, method, alpha=0.2, seed=seed).selected for found, method in ways]


def factors() -> None:
    rows = []
    for outcome, units, share in (
        (normal, 15_000, 2 / 3),
        (heavy, 15_000, 2 / 3),
        (heavy, 90_000, 2 / 3),
        (heavy, 15_000, 0.9),
    ):
        for count in (0, 10):
            rng, slopes = np.random.default_rng(0), 0.6 * (np.arange(FACTORS) < count)
            # With no true factor a run's false share is 0 or 1, so its mean needs more runs.
            seeds = range(RUNS if count else 4 * RUNS)
            runs = [factor_run(rng, outcome, slopes, units, share, seed) for seed in seeds]
            cells = [rates(found, slopes != 0) for found in zip(*runs, strict=True)]
            rows.append([outcome.__name__, f"{units:,}", f"{share:.0%}", count, *cells])
    table(["Outcome", "Units", "Treated", "True factors", "Knockoffs", "Wald and BH", "Printed knockoffs"], rows)


if __name__ == "__main__":
    subgroups()
    filtered_subgroups()
    factors()
