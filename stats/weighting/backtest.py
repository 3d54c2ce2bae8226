"""What weighting would have gained on outcomes from before the experiment, where no treatment can mislead it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.weighting.estimators import Scale, precision_weights


@dataclass(frozen=True)
class Gain:
    """Against the plain estimator. `percent_bias` is Liou and Taylor's (20), were the effect proportional."""

    variance_removed: float
    percent_bias: float


def quantile_ranks(values: Floats, count: int) -> Ints:
    """Each value's stratum, from 0. Ties stay together, so some strata may be empty."""
    edges = np.quantile(values, np.arange(1, count) / count, method="inverted_cdf")
    return np.searchsorted(edges, values).astype(np.int64)


def joined_strata(cells: Ints, smallest: int) -> Ints:
    """Join consecutive rows of `cells` (strata × arms) until each run has enough in every arm, and number the runs.

    What is left over at the end joins the last run.
    """
    runs, start, run = np.zeros(len(cells), dtype=np.int64), 0, 0
    for row in range(len(cells)):
        runs[row] = run
        if cells.size and cells[start : row + 1].sum(axis=0).min() >= smallest:
            start, run = row + 1, run + 1
    return np.minimum(runs, max(run - 1, 0))


def gain_by_strata(outcome: Floats, covariates: Floats, stratum: Ints, scale: Scale) -> Gain:
    """`covariates` is units × covariates. The outcome must vary, and its mean must not be zero."""
    order, edges = np.argsort(stratum.astype(np.uint16), kind="stable"), np.cumsum(np.bincount(stratum))
    groups = [each for each in np.hsplit(np.array([outcome, *covariates.T]).take(order, axis=1), edges) if each.size]
    size = np.array([each.shape[1] for each in groups], dtype=float)
    mean = np.array([each[0].mean() for each in groups])
    variance = np.array([_residual_variance(each) for each in groups])
    weights = precision_weights(size, np.sign(outcome.mean()) * mean, variance, scale)
    return _gain(outcome, weights**2 @ (variance / size), weights @ mean, weights.sum(), scale)


def gain_by_unit(outcome: Floats, covariates: Floats, weights: Floats, scale: Scale, *, adjust: bool) -> Gain:
    centre = weights @ outcome / weights.sum()
    regressors = np.column_stack([weights, weights[:, None] * covariates]) if adjust else covariates[:, :0]
    variance = len(outcome) * _residual_variance(np.vstack([weights * (outcome - centre), regressors.T]))
    return _gain(outcome, variance, float(weights @ outcome), weights.sum(), scale)


def _gain(outcome: Floats, variance: float, total: float, weight: float, scale: Scale) -> Gain:
    """`total` is the weighted sum of the outcome, `variance` its variance, and `weight` the sum of the weights."""
    divisor = total if scale == "relative" else weight * outcome.mean()
    if not divisor:
        return Gain(0.0, 0.0)
    plain = outcome.var(ddof=1) / len(outcome) / outcome.mean() ** 2
    return Gain(float(1 - variance / divisor**2 / plain), float(100 * (1 - total / divisor)))


def _residual_variance(rows: Floats) -> float:
    """Of the first row, given the others."""
    rows = rows - rows[:, :1]
    rows -= rows.mean(axis=1, keepdims=True)
    products = rows @ rows.T
    varying = 1 + np.flatnonzero(products.diagonal()[1:])
    if (count := rows.shape[1]) <= len(varying) + 1:
        return float(products[0, 0] / count)
    spread, weights = np.sqrt(products.diagonal()[varying]), np.eye(len(rows))[0]
    correlations = products[np.ix_(varying, varying)] / np.outer(spread, spread)
    weights[varying] = -np.linalg.lstsq(correlations, products[0, varying] / spread, rcond=1e-10)[0] / spread
    residuals = weights @ rows
    return float(residuals @ residuals / (count - 1 - len(varying)))
