"""Posteriors under independent Exp(1) weights on the units. Equation numbers are those of Taddy and others."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.robust_ols import Projection
from liftsift.stats.estimation.treatment_effects import Columns, compare

QUINTILES = (0.2, 0.4, 0.6, 0.8)
# Values within 1% of each other are resampled as one, which loses a hundred-thousandth of their variance.
BINS_PER_E = 100


@dataclass(frozen=True)
class Normal:
    mean: float
    variance: float


@dataclass(frozen=True)
class Summary:
    """`expected_loss` is the mean of how much worse than control the variant is, counting better as zero."""

    mean: float
    sd: float
    low: float
    high: float
    chance_to_beat: float
    expected_loss: float


def mean_posterior(arm: Moments, column: int) -> Normal:
    """(3), which is exact."""
    count = arm.count(column)
    return Normal(float(arm.mean[column]), float(arm.products[column, column]) / count / (count + 1))


def effect_posterior(arms: Sequence[Moments], arm: int, columns: Columns) -> Normal:
    """(10), or with covariates (11) and (13): each arm's variance less the share that its regression explains."""
    variance, x = 0.0, np.array(columns.covariates, dtype=np.int64)
    for each in (arms[0], arms[arm]):
        explained = Projection.of(each, columns.outcome, x).slopes @ each.products[x, columns.outcome]
        unexplained = 1 - explained / (each.products[columns.outcome, columns.outcome] or 1)
        variance += mean_posterior(each, columns.outcome).variance * max(float(unexplained), 0)
    return Normal(compare(arms, arm, columns).effect.value, variance)


def normal_summary(posterior: Normal, better: float, alpha: float) -> Summary:
    """`better` is 1 where higher is better, and −1 where lower is."""
    sd = float(np.sqrt(posterior.variance))
    z, reach = better * posterior.mean / sd, -sd * float(special.ndtri(alpha / 2))
    loss = sd * max(np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * special.ndtr(-z), 0)
    return Summary(
        posterior.mean, sd, posterior.mean - reach, posterior.mean + reach, float(special.ndtr(z)), float(loss)
    )


def sampled_summary(draws: Floats, better: float, alpha: float) -> Summary:
    low, high = np.quantile(draws, [alpha / 2, 1 - alpha / 2]).tolist()
    gains = better * draws
    return Summary(
        float(draws.mean()),
        float(draws.std()),
        low,
        high,
        float(np.mean(gains > 0)),
        float(np.maximum(-gains, 0).mean()),
    )


@dataclass(frozen=True, eq=False)
class Tally:
    """Units' contributions to an estimate, gathered into narrow bins. It is mergeable, and free of their order."""

    bins: Ints
    counts: Floats
    totals: Floats

    @classmethod
    def of(cls, contributions: Floats, units: Floats | None = None) -> Tally:
        """Each contribution is one unit's, or that of each of so many `units`."""
        units = np.ones(len(contributions)) if units is None else units
        steps = np.round(BINS_PER_E * np.log(np.maximum(np.abs(contributions), 1e-300))).astype(np.int64)
        return cls._gathered(2 * steps + (contributions > 0), units, units * contributions)

    def merge(self, other: Tally) -> Tally:
        return self._gathered(
            *(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @classmethod
    def _gathered(cls, bins: Ints, counts: Floats, totals: Floats) -> Tally:
        distinct, place = np.unique(bins, return_inverse=True)
        return cls(distinct, np.bincount(place, counts).astype(float), np.bincount(place, totals).astype(float))


def bayesian_bootstrap(estimate: float, arms: Sequence[Tally], *, draws: int, seed: int) -> Floats:
    """Draws of an estimate that is a sum of contributions which add to zero in each arm.

    The weights of k like units add to a Gamma(k), so the cost does not grow with the number of units. For a difference
    in means this is Rubin's bootstrap itself; slopes and ratios are followed to first order.
    """
    rng, sampled = np.random.default_rng(seed), np.full(draws, estimate)
    for arm in (each for each in arms if each.totals.any()):
        for part in np.array_split(np.arange(draws), 1 + draws * len(arm.bins) // 2_000_000):
            weights = rng.gamma(arm.counts, size=(len(part), len(arm.counts)))
            sampled[part] += weights @ (arm.totals / arm.counts) * arm.counts.sum() / weights.sum(axis=1)
    return sampled


def positive_quintile_edges(lowest: float, quintiles: Sequence[float]) -> list[float]:
    """Section 2.1: a feature becomes "at least" indicators, at its lowest positive value and its positive quintiles."""
    return sorted({lowest, *quintiles})
