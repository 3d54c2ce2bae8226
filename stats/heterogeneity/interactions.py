"""Tests of whether one experiment's effect depends on the variant that a unit has in another."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import Estimate, satterthwaite, standard_error
from liftsift.stats.estimation.treatment_effects import NotEstimableError, estimate_arm_mean
from liftsift.stats.heterogeneity.subgroups import MIN_INFORMATIVE_UNITS, SubgroupColumns
from liftsift.stats.testing.p_values import SMALLEST_P, two_sided_p

MIN_EXPECTED_COUNT = 5


@dataclass(frozen=True)
class DifferenceInDifferences:
    effect: float
    se: float
    p_value: float
    log_p_value: float | None


def estimate_interaction(
    arms: Sequence[Moments], arm: int, levels: tuple[SubgroupColumns, SubgroupColumns], *, proportion: bool
) -> DifferenceInDifferences:
    """Compare the effect of `arm` in the second of two `levels` with its effect in the first.

    Set `proportion` for a 0/1 metric. Raise NotEstimableError if a cell has too little data.
    """
    cells = [(index, level) for level in levels for index in (0, arm)]
    sizes = np.array([arms[index].count(level.columns.outcome) for index, level in cells], dtype=float)
    nonzero_rate = sizes @ [arms[index].mean[level.nonzero] for index, level in cells] / max(sizes.sum(), 1)
    informative = sizes.min() * (min(nonzero_rate, 1 - nonzero_rate) if proportion else nonzero_rate)
    clusters = min(arms[index].clusters(level.columns.outcome) for index, level in cells)
    if min(informative, clusters) < MIN_INFORMATIVE_UNITS:
        raise NotEstimableError("One of the four cells has too few units, clusters or non-zero values for a test.")
    means = [estimate_arm_mean(arms, index, level.columns).estimate for index, level in cells]
    effect, se, p_value = _test_contrast(arms, means, sizes, clusters)
    if min(mean.value for mean in means) <= 0:
        return DifferenceInDifferences(effect, se, p_value, None)
    logs = [Estimate(math.log(mean.value), mean.influence / mean.value) for mean in means]
    return DifferenceInDifferences(effect, se, p_value, _test_contrast(arms, logs, sizes, clusters)[2])


def _test_contrast(
    arms: Sequence[Moments], means: list[Estimate], sizes: Floats, clusters: int
) -> tuple[float, float, float]:
    """Return the difference in differences, its standard error, and a p-value that is safe for a skewed metric.

    A small cell that misses the large values understates its own variance, so the test also pools the cells' variances.
    """
    contrast = (means[3] - means[2]) - (means[1] - means[0])
    if not (se := standard_error(arms, contrast)):
        raise NotEstimableError("The metric does not vary among the units that are in both experiments.")
    variances = np.array([standard_error(arms, mean) ** 2 for mean in means])
    pooled = variances @ sizes**2 / sizes.sum() * (1 / sizes).sum()
    dof = satterthwaite(arms, contrast, np.full(len(arms), clusters - 1.0))
    return contrast.value, se, two_sided_p(contrast.value / se / math.sqrt(max(pooled / variances.sum(), 1)), dof)


def independence_p_value(counts: Ints) -> float | None:
    """Return Pearson's chi-squared p-value for a table of units by two assignments, or None if it is too sparse."""
    observed = counts[counts.any(axis=1)][:, counts.any(axis=0)]
    expected = np.outer(observed.sum(axis=1), observed.sum(axis=0)) / max(observed.sum(), 1)
    dof = (observed.shape[0] - 1) * (observed.shape[1] - 1)
    if dof < 1 or not observed.size or expected.min() < MIN_EXPECTED_COUNT:
        return None
    return max(float(special.chdtrc(dof, ((observed - expected) ** 2 / expected).sum())), SMALLEST_P)
