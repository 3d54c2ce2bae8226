"""Estimates an arm's mean with regression adjustment (CUPED), by least squares within the arm."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import Estimate

# Eigenvalues of the covariates' correlation matrix below this proportion of the largest mark collinear directions.
COLLINEAR = 1e-10


@dataclass(frozen=True)
class ArmMean:
    """An arm's estimated mean, and the degrees of freedom for its variance. At zero the variance is unknown."""

    estimate: Estimate
    dof: float


def arm_mean(
    arms: Sequence[Moments], arm: int, outcome: int, covariates: Sequence[int] = (), shared: Sequence[int] = ()
) -> ArmMean:
    """Return the mean of `outcome` in a non-empty arm, predicted at the covariates' mean over all arms.

    The difference of two such means is Lin's estimator ("Agnostic notes on regression adjustments to experimental
    data"), and with no covariates it is Welch's. The error counts the residuals and the sampling error of the
    covariates' overall mean, so intervals hold for the population and not only for the units at hand.

    The `shared` ones among the covariates take their slopes from all arms together. That suits a covariate which only
    a few units have, where an arm without them could only guess.
    """
    own, sizes = arms[arm], [other.count(outcome) for other in arms]
    influence = np.zeros((len(arms), len(own.mean)))
    if not covariates:
        inflation, dof = _small_sample_correction(own, outcome, rank=0, leverage=0)
        influence[arm, outcome] = math.sqrt(inflation) / sizes[arm]
        return ArmMean(Estimate(float(own.mean[outcome]), influence), dof)

    # The slopes and the gap to the overall mean have an entry for every column. The slopes are zero but for covariates.
    gap = np.dot(sizes, [other.mean - own.mean for other in arms]) / sum(sizes)
    slopes, free = (
        np.zeros(len(own.mean)),
        np.array([column for column in covariates if column not in shared], dtype=np.intp),
    )
    rows = own.products.take(free, 0)
    to_explain = rows[:, outcome]
    if shared:
        within = np.sum([other.products[np.ix_(covariates, [*covariates, outcome])] for other in arms], axis=0)
        slopes[list(covariates)] = pseudo_inverse(within[:, :-1]) @ within[:, -1]
        slopes[free] = 0
        to_explain = to_explain - rows[:, : len(slopes)] @ slopes
    inverse, free_gap = pseudo_inverse(rows.take(free, 1)), gap.take(free)
    slopes[free] = inverse.dot(to_explain)
    between = inverse.dot(own.cluster_products.take(free, 0).take(free, 1)) / own.cluster_size(outcome)
    leverage = float(free_gap.dot(between).dot(inverse).dot(free_gap))
    inflation, dof = _small_sample_correction(own, outcome, sum(between.diagonal().tolist()), max(leverage, 0.0))

    residual_weight = math.sqrt(inflation) / sizes[arm]
    influence += slopes / sum(sizes)
    influence[arm] -= slopes * residual_weight
    influence[arm, outcome] += residual_weight
    return ArmMean(Estimate(float(own.mean[outcome] + slopes.dot(gap)), influence), dof)


def pseudo_inverse(products: Floats) -> Floats:
    """Invert a matrix, or a stack, on the scale of correlations, so that a covariate's units do not matter."""
    if products.shape[-1] < 2:
        return np.divide(1, products, out=np.zeros(products.shape), where=products > 0)
    spread = np.sqrt(np.maximum(np.diagonal(products, axis1=-2, axis2=-1), 0))
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    scaling = scale[..., :, None] * scale[..., None, :]
    return np.asarray(np.linalg.pinv(products * scaling, rtol=COLLINEAR, hermitian=True) * scaling)


def _small_sample_correction(own: Moments, outcome: int, rank: float, leverage: float) -> tuple[float, float]:
    """Return the factor on the residuals' variance, and its degrees of freedom.

    Without clusters these are the textbook n / (n − 1 − rank) × (1 + n × leverage) and n − 1 − rank. With clusters,
    a covariate costs a whole degree of freedom if it is constant within clusters and little if it varies freely in
    them, and clusters of unequal size count as fewer (Kish's effective number).
    """
    count, clusters, size = own.count(outcome), own.clusters(outcome), own.cluster_size(outcome)
    spent = 1 + round(rank, 6)
    if clusters - spent < 1:
        return 1.0, 0.0
    return clusters / (clusters - spent) * (1 + count * leverage), max(count / size - spent, 1.0)
