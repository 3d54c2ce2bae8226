"""Estimates an arm's mean with regression adjustment (CUPED), by least squares within the arm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import Estimate

# Eigenvalues of the covariates' correlation matrix below this share of the largest mark collinear directions.
COLLINEAR = 1e-10


@dataclass(frozen=True)
class ArmMean:
    """An arm's estimated mean, and the degrees of freedom for its variance. At zero the variance is unknown."""

    estimate: Estimate
    dof: float


def arm_mean(
    arms: Sequence[Moments], arm: int, outcome: int, covariates: Sequence[int] = (), shared: Sequence[int] = ()
) -> ArmMean:
    """The mean of `outcome` in a non-empty arm, predicted at the covariates' mean over all arms.

    The difference of two such means is Lin's estimator ("Agnostic notes on regression adjustments to experimental
    data"), and with no covariates it is Welch's. The error counts the residuals and the sampling error of the
    covariates' overall mean, so intervals hold for the population and not only for the units at hand.

    The `shared` ones among the covariates take their slopes from all arms together. That suits a covariate which only
    a few units have, where an arm without them could only guess.
    """
    own, x = arms[arm], np.array(covariates, dtype=np.int64)
    common = np.array([each in shared for each in covariates], dtype=bool)
    sizes = np.array([other.count(outcome) for other in arms])
    gap = sizes @ np.array([other.mean[x] - own.mean[x] for other in arms]) / sizes.sum()
    slopes, free = np.zeros(len(x)), x[~common]
    if shared:
        within = np.sum([other.products[x[:, None], [*x, outcome]] for other in arms], axis=0)
        slopes[common] = (pseudo_inverse(within[:, :-1]) @ within[:, -1])[common]
    inverse = pseudo_inverse(own.products[free[:, None], free])
    slopes[~common] = inverse @ (own.products[free, outcome] - own.products[free[:, None], x] @ slopes)
    inflation, dof = _small_sample_correction(own, outcome, free, inverse, gap[~common])

    influence = np.zeros((len(arms), len(own.mean)))
    influence[:, x] = slopes / sizes.sum()
    influence[arm, x] -= slopes * np.sqrt(inflation) / sizes[arm]
    influence[arm, outcome] += np.sqrt(inflation) / sizes[arm]

    return ArmMean(Estimate(float(own.mean[outcome] + slopes @ gap), influence), dof)


def pseudo_inverse(products: Floats) -> Floats:
    """Invert a matrix, or a stack, on the scale of correlations, so that a covariate's units do not matter."""
    if products.shape[-1] < 2:
        return np.divide(1, products, out=np.zeros_like(products), where=products > 0)
    spread = np.sqrt(np.maximum(np.diagonal(products, axis1=-2, axis2=-1), 0))
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    scaling = scale[..., :, None] * scale[..., None, :]
    return np.asarray(np.linalg.pinv(products * scaling, rtol=COLLINEAR, hermitian=True) * scaling)


def _small_sample_correction(
    own: Moments, outcome: int, x: np.ndarray, inverse: Floats, gap: Floats
) -> tuple[float, float]:
    """The factor on the residuals' variance, and its degrees of freedom.

    Without clusters these are the textbook n / (n − 1 − rank) × (1 + n × leverage) and n − 1 − rank. With clusters,
    a covariate costs a whole degree of freedom if it is constant within clusters and little if it varies freely in
    them, and clusters of unequal size count as fewer (Kish's effective number).
    """
    count, clusters, size = own.count(outcome), own.clusters(outcome), own.cluster_size(outcome)
    between = inverse @ own.cluster_products[x[:, None], x] / size
    spent = 1 + round(float(np.trace(between)), 6)
    if clusters - spent < 1:
        return 1.0, 0.0
    leverage = max(float(gap @ between @ inverse @ gap), 0.0)
    return clusters / (clusters - spent) * (1 + count * leverage), max(count / size - spent, 1.0)
