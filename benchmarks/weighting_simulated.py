"""Liou and Taylor's simulations (their Figures 1 and 2), and how often the disagreement warning goes off."""

import logging
import sys

import numpy as np
from common import ROOT, table

import liftsift
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.treatment_effects import Columns, compare
from liftsift.stats.variance_weighting.backtest import quantile_ranks
from liftsift.stats.variance_weighting.estimators import compare_by_strata, compare_by_unit

sys.path.append(str(ROOT / "tests" / "support"))
from shoppers import shoppers, shoppers_spec

UNITS, RUNS, STRATA, EXPERIMENTS = 4000, 3000, 10, 60


def variance_ratios(spread: float, error: float) -> list[str]:
    """Log variances are normal with this spread, and the model's log errors normal with that error."""
    rng = np.random.default_rng(0)
    estimates, correlations = [], []
    for _ in range(RUNS):
        variance = np.exp(rng.normal(0, spread, UNITS))
        predicted = variance * np.exp(rng.normal(0, error, UNITS))
        y, weight = rng.normal(10, np.sqrt(variance)), 1 / predicted
        present = np.vstack([y == y, quantile_ranks(predicted, STRATA) == np.arange(STRATA)[:, None]])
        values, population = np.array([y, weight * y, weight, *[y] * STRATA]), np.array([0, 0, *range(STRATA + 1)])
        arms = [Moments.of(values[:, arm::2], present[:, arm::2], population) for arm in (0, 1)]
        comparisons = (
            compare(arms, 1, Columns(0)),
            compare_by_unit(arms, 1, Columns(0), Columns(1, 2), "absolute"),
            compare_by_strata(arms, 1, Columns(0), [Columns(3 + k) for k in range(STRATA)], "absolute"),
        )
        estimates.append([each.effect.value for each in comparisons])
        correlations.append(np.corrcoef(np.log(variance), np.log(predicted))[0, 1])
    plain, by_unit, by_strata = np.var(estimates, axis=0)
    figures = (np.sqrt(np.expm1(spread**2)), np.mean(correlations) ** 2, np.exp(spread**2 - error**2))
    return [f"{figure:.2f}" for figure in (*figures, plain / by_unit, plain / by_strata)]


def warnings() -> None:
    effects = {
        "None": lambda rate: 0,
        "+20% for everyone": lambda rate: 0.2,
        "+30% for the most active 7%": lambda rate: 0.3 * (rate > 0.5),
        "+60% for the most active 7%": lambda rate: 0.6 * (rate > 0.5),
    }
    rows = []
    for title, lift in effects.items():
        readouts = (liftsift.analyze(shoppers_spec(), data=shoppers(20_000, seed, lift)) for seed in range(EXPERIMENTS))
        warned = sum("disagrees" in each.checks.set_index("name").message["weighting"] for each in readouts)
        rows.append([title, f"{warned} of {EXPERIMENTS}"])
    table(["True effect", "Warned"], rows)


if __name__ == "__main__":
    logging.getLogger("liftsift").setLevel(logging.ERROR)
    settings = [*((1, error) for error in (0, 0.5, 0.8, 1, 1.2, 1.5)), *((spread, 0) for spread in (0.25, 0.5, 1.5))]
    header = ["CV of variances", "R² of log variances", "Theory", "By unit", f"By {STRATA} strata"]
    table(header, (variance_ratios(*setting) for setting in settings))
    warnings()
