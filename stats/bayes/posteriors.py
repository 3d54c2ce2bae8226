"""Posteriors of means and effects under the Bayesian bootstrap, which gives each unit an independent Exp(1) weight.

Equation numbers refer to Taddy, Gardner, Chen and Draper, "A nonparametric Bayesian analysis of heterogeneous
treatment effects in digital experimentation".
"""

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
BINS_PER_LOG_UNIT = 100
# Each bin takes a random number per draw. Above MAX_BINS, every ten are merged, which loses 0.1% of the variance.
MAX_BINS, BINS_PER_COARSE_BIN = 1250, 10
# Bootstrap weights are drawn about this many at a time, to limit memory.
WEIGHTS_PER_BATCH = 2_000_000


@dataclass(frozen=True)
class NormalPosterior:
    mean: float
    variance: float


@dataclass(frozen=True)
class PosteriorSummary:
    """The posterior of an effect, with a credible interval from `low` to `high`.

    `chance_to_beat` is the probability that the variant is better than control. `expected_loss` is the mean amount by
    which it is worse, counting better as zero.
    """

    mean: float
    sd: float
    low: float
    high: float
    chance_to_beat: float
    expected_loss: float


def mean_posterior(arm: Moments, column: int) -> NormalPosterior:
    """Return the exact posterior mean and variance of a column's mean in one arm (equation 3)."""
    n = arm.count(column)
    return NormalPosterior(float(arm.mean[column]), float(arm.products[column, column]) / n / (n + 1))


def effect_posterior(arms: Sequence[Moments], arm: int, columns: Columns) -> NormalPosterior:
    """Return the posterior of the effect of `arm` against control (Taddy et al., equations 10, 11 and 13).

    Each arm adds the variance of its mean, times 1 − R² of its regression on the covariates.
    """
    x, y = np.array(columns.covariates, dtype=np.int64), columns.outcome
    variance = 0.0
    for moments in (arms[0], arms[arm]):
        explained = Projection.of(moments, y, x).slopes @ moments.products[x, y]
        r_squared = explained / (moments.products[y, y] or 1)
        variance += mean_posterior(moments, y).variance * max(float(1 - r_squared), 0)
    return NormalPosterior(compare(arms, arm, columns).effect.value, variance)


def summarise_normal(posterior: NormalPosterior, direction: float, alpha: float) -> PosteriorSummary:
    """Summarise a normal posterior. `direction` is 1 if higher is better, and −1 if lower is."""
    sd = float(np.sqrt(posterior.variance))
    z = direction * posterior.mean / sd
    half_width = -sd * float(special.ndtri(alpha / 2))
    loss = sd * max(np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) - z * special.ndtr(-z), 0)
    return PosteriorSummary(
        mean=posterior.mean,
        sd=sd,
        low=posterior.mean - half_width,
        high=posterior.mean + half_width,
        chance_to_beat=float(special.ndtr(z)),
        expected_loss=float(loss),
    )


def summarise_draws(draws: Floats, direction: float, alpha: float) -> PosteriorSummary:
    """Summarise draws from a posterior. `direction` is 1 if higher is better, and −1 if lower is."""
    low, high = np.quantile(draws, [alpha / 2, 1 - alpha / 2]).tolist()
    gains = direction * draws
    return PosteriorSummary(
        mean=float(draws.mean()),
        sd=float(draws.std()),
        low=low,
        high=high,
        chance_to_beat=float(np.mean(gains > 0)),
        expected_loss=float(np.maximum(-gains, 0).mean()),
    )


@dataclass(frozen=True, eq=False)
class InfluenceHistogram:
    """A histogram, in narrow logarithmic bins, of the units' influence values: their contributions to an estimate.

    Each bin has its number of units in `counts`, and the sum of their values in `totals`. Histograms can be merged,
    and do not depend on the order of the units.
    """

    bins: Ints
    counts: Floats
    totals: Floats

    @classmethod
    def from_values(cls, values: Floats, counts: Floats | None = None) -> InfluenceHistogram:
        """Bin influence values. `counts` is the number of units that have each value, by default one."""
        counts = np.ones(len(values)) if counts is None else counts
        magnitudes = np.round(BINS_PER_LOG_UNIT * np.log(np.maximum(np.abs(values), 1e-300))).astype(np.int64)
        # Positive values get odd bins, and the others even bins.
        return cls._sum_by_bin(2 * magnitudes + (values > 0), counts, counts * values)

    def merge(self, other: InfluenceHistogram) -> InfluenceHistogram:
        return self._sum_by_bin(
            np.concatenate([self.bins, other.bins]),
            np.concatenate([self.counts, other.counts]),
            np.concatenate([self.totals, other.totals]),
        )

    def coarsened(self) -> InfluenceHistogram:
        """Return the histogram with wider bins, if it has too many to resample quickly."""
        if len(self.bins) <= MAX_BINS:
            return self
        magnitudes, is_positive = np.divmod(self.bins, 2)
        return self._sum_by_bin(2 * (magnitudes // BINS_PER_COARSE_BIN) + is_positive, self.counts, self.totals)

    @classmethod
    def _sum_by_bin(cls, bins: Ints, counts: Floats, totals: Floats) -> InfluenceHistogram:
        distinct, index = np.unique(bins, return_inverse=True)
        return cls(distinct, np.bincount(index, counts).astype(float), np.bincount(index, totals).astype(float))


def bayesian_bootstrap(estimate: float, arms: Sequence[InfluenceHistogram], *, draws: int, seed: int) -> Floats:
    """Draw from the posterior of an estimate, given its influence values, which sum to zero in each arm.

    The weights of the k units in a bin sum to a Gamma(k), so the cost does not grow with the number of units. For a
    difference in means this is Rubin's Bayesian bootstrap. For slopes and ratios it is a first-order approximation.
    """
    rng, samples = np.random.default_rng(seed), np.full(draws, estimate)
    for arm in map(InfluenceHistogram.coarsened, arms):
        if not arm.totals.any():
            continue
        mean_influence_per_bin = arm.totals / arm.counts
        for batch in np.array_split(np.arange(draws), 1 + draws * len(arm.bins) // WEIGHTS_PER_BATCH):
            weights = rng.gamma(arm.counts, size=(len(batch), len(arm.counts)))
            samples[batch] += weights @ mean_influence_per_bin * arm.counts.sum() / weights.sum(axis=1)
    return samples


def positive_quintile_edges(lowest_positive: float, quintiles: Sequence[float]) -> list[float]:
    """Return the thresholds of a feature's "at least" indicators (section 2.1), from its positive values' quintiles."""
    return sorted({lowest_positive, *quintiles})
