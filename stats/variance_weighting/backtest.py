"""Backtests of variance weighting on pre-period outcomes, which no treatment effect can have influenced."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Floats, Ints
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
    new_index = np.zeros(len(counts), dtype=np.int64)
    start = completed = 0
    for row in range(len(counts)):
        new_index[row] = completed
        if counts.size and counts[start : row + 1].sum(axis=0).min() >= min_units:
            start, completed = row + 1, completed + 1
    return np.minimum(new_index, max(completed - 1, 0))


def gain_by_strata(outcome: Floats, covariates: Floats, stratum: Ints, scale: Scale) -> WeightingGain:
    """Return the variance reduction and bias from weighting each stratum by its precision.

    `covariates` is units × covariates, and `stratum` has each unit's stratum. The outcome must vary, and its mean
    must not be zero.
    """
    order, edges = np.argsort(stratum.astype(np.uint16), kind="stable"), np.cumsum(np.bincount(stratum))
    # Each block has one stratum's outcomes in its first row, and its covariates in the others.
    blocks = [block for block in np.hsplit(np.array([outcome, *covariates.T]).take(order, axis=1), edges) if block.size]
    size = np.array([block.shape[1] for block in blocks], dtype=float)
    mean = np.array([block[0].mean() for block in blocks])
    variance = np.array([_residual_variance(block) for block in blocks])
    weights = precision_weights(size, np.sign(outcome.mean()) * mean, variance, scale)
    return _compare_with_unadjusted(outcome, weights @ mean, weights**2 @ (variance / size), weights.sum(), scale)


def gain_by_unit(outcome: Floats, covariates: Floats, weights: Floats, scale: Scale, *, adjust: bool) -> WeightingGain:
    """Return the variance reduction and bias from giving each unit its own weight, with CUPED if `adjust` is set."""
    weighted_mean = weights @ outcome / weights.sum()
    regressors = np.column_stack([weights, weights[:, None] * covariates]) if adjust else covariates[:, :0]
    variance = len(outcome) * _residual_variance(np.vstack([weights * (outcome - weighted_mean), regressors.T]))
    return _compare_with_unadjusted(outcome, float(weights @ outcome), variance, weights.sum(), scale)


def _compare_with_unadjusted(
    outcome: Floats, weighted_sum: float, variance_of_sum: float, total_weight: float, scale: Scale
) -> WeightingGain:
    """Compare the relative variance of a weighted sum of the outcome with that of the outcome's ordinary mean."""
    baseline = weighted_sum if scale == "relative" else total_weight * outcome.mean()
    if not baseline:
        return WeightingGain(0.0, 0.0)
    unadjusted_variance = outcome.var(ddof=1) / len(outcome) / outcome.mean() ** 2
    return WeightingGain(
        variance_removed=float(1 - variance_of_sum / baseline**2 / unadjusted_variance),
        percent_bias=float(100 * (1 - weighted_sum / baseline)),
    )


def _residual_variance(rows: Floats) -> float:
    """Return the residual variance from regressing the first row on the others. Each column is a unit.

    With too few units for a regression, return the first row's own variance.
    """
    # Subtracting the first unit's values makes a constant row exactly zero.
    rows = rows - rows[:, :1]
    rows -= rows.mean(axis=1, keepdims=True)
    products, n = rows @ rows.T, rows.shape[1]
    regressors = 1 + np.flatnonzero(products.diagonal()[1:])
    if n <= len(regressors) + 1:
        return float(products[0, 0] / n)
    norms = np.sqrt(products.diagonal()[regressors])
    correlations = products[np.ix_(regressors, regressors)] / np.outer(norms, norms)
    coefficients = np.eye(len(rows))[0]
    coefficients[regressors] = -np.linalg.lstsq(correlations, products[0, regressors] / norms, rcond=1e-10)[0] / norms
    residuals = coefficients @ rows
    return float(residuals @ residuals / (n - 1 - len(regressors)))
