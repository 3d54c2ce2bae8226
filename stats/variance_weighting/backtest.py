"""Backtests of variance weighting on pre-period outcomes, which no treatment effect can have influenced."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.group_moments import GroupMoments
from liftsift.stats.estimation.accumulators.moments import ROUNDING
from liftsift.stats.estimation.regression_adjustment import pseudo_inverse
from liftsift.stats.variance_weighting.estimators import Scale, precision_weights


@dataclass(frozen=True)
class WeightingGain:
    """A weighted estimator's variance reduction and bias, against the unadjusted estimator.

    `percent_bias` is Liou and Taylor's equation 20, for an effect that is proportional to the outcome.
    """

    variance_removed: float
    percent_bias: float


def quantile_ranks(values: Floats, count: int) -> Ints:
    """Assign each value to one of `count` quantile strata, from 0. Ties stay together, so a stratum may be empty."""
    edges = np.quantile(values, np.arange(1, count) / count, method="inverted_cdf")
    return np.searchsorted(edges, values).astype(np.int64)


def merge_small_strata(counts: Ints, min_units: int) -> Ints:
    """Merge consecutive strata until each has `min_units` in every arm, and return each stratum's new index.

    `counts` is strata × arms. Strata that are left over at the end join the last merged stratum.
    """
    new_index, completed, held = [], 0, [0] * counts.shape[1]
    for row in counts.tolist():
        new_index.append(completed)
        held = [earlier + units for earlier, units in zip(held, row, strict=True)]
        if held and min(held) >= min_units:
            completed, held = completed + 1, [0] * len(held)
    return np.minimum(new_index, max(completed - 1, 0))


def gain_by_strata(strata: GroupMoments, scale: Scale) -> WeightingGain:
    """Return the variance reduction and bias from weighting each stratum by its precision.

    The strata's moments are of the outcome, and then of any covariates. The outcome must vary, and its mean must not
    be zero.
    """
    size, mean, variance = strata.count, strata.mean[:, 0], _residual_variances(strata)
    overall_mean = size @ mean / size.sum()
    squares = strata.products[:, 0, 0].sum() + size @ (mean - overall_mean) ** 2
    weights = precision_weights(size, np.sign(overall_mean) * mean, variance, scale)
    weighted = _Mean(float(weights @ mean), float(weights**2 @ (variance / size)))
    return _compare_means(_Mean(overall_mean, squares / (size.sum() - 1) / size.sum()), weighted, weights.sum(), scale)


def gain_by_unit(outcome: Floats, covariates: Floats, weights: Floats, scale: Scale, *, adjust: bool) -> WeightingGain:
    """Return the variance reduction and bias from giving each unit its own weight, with CUPED if `adjust` is set."""
    errors = weights * (outcome - weights @ outcome / weights.sum())
    regressors = [weights, *(weights * covariates.T)] if adjust else []
    (variance,) = _residual_variances(GroupMoments.of([errors, *regressors], np.zeros(len(outcome), dtype=np.int64)))
    weighted = _Mean(float(weights @ outcome), len(outcome) * variance)
    return _compare_means(_Mean(outcome.mean(), outcome.var(ddof=1) / len(outcome)), weighted, weights.sum(), scale)


class _Mean(NamedTuple):
    value: float
    variance: float


def _compare_means(unadjusted: _Mean, weighted_sum: _Mean, total_weight: float, scale: Scale) -> WeightingGain:
    """Compare the relative variance of a weighted sum of the outcome with that of the outcome's ordinary mean."""
    baseline = weighted_sum.value if scale == "relative" else total_weight * unadjusted.value
    if not baseline:
        return WeightingGain(0.0, 0.0)
    return WeightingGain(
        variance_removed=float(1 - weighted_sum.variance / baseline**2 / (unadjusted.variance / unadjusted.value**2)),
        percent_bias=float(100 * (1 - weighted_sum.value / baseline)),
    )


def _residual_variances(groups: GroupMoments) -> Floats:
    """Return each group's residual variance from regressing its first value on the others.

    A group with too few units for a regression gets the first value's own variance.
    """
    squares, cross, regressors = groups.products[:, 0, 0], groups.products[:, 1:, 0], groups.products[:, 1:, 1:]
    residual = squares - np.einsum("gi,gij,gj->g", cross, pseudo_inverse(regressors), cross)
    residual = np.where(residual > ROUNDING * squares, residual, 0)
    dof = groups.count - 1 - np.count_nonzero(regressors.diagonal(axis1=1, axis2=2), axis=1)
    return np.where(dof > 0, residual / np.maximum(dof, 1), squares / groups.count)
