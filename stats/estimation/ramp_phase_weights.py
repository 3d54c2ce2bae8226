"""Weights units so that two arms whose traffic split changed over time have the same mix of ramp phases.

Every estimator then works on the weighted moments, which compares the arms within each phase and pools the results.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.moments import Moments, shift_products

# A phase is weighted by its units, unless its precision per unit is below this proportion of the usual one.
LEAST_BALANCE = 2 / 3


def phase_weights(sizes: Ints, arm: int) -> Floats:
    """Return a unit's weight in the comparison of an arm with control. Like `sizes`, the result is phases × arms.

    A phase that lacks either arm has no weight. A very unequal phase, such as one at 1%, is weighted by its precision,
    since weighting it by its units would add too much noise.
    """
    pair, weights = sizes[:, [0, arm]].astype(float), np.zeros(sizes.shape)
    if not (shared := pair.all(axis=1)).any():
        return weights
    pair = pair[shared]
    units = pair.sum(axis=1)
    precision = pair.prod(axis=1) / units
    usual = precision @ (precision / units) / precision.sum()
    mix = np.minimum(units, precision / (LEAST_BALANCE * usual))
    weights[np.flatnonzero(shared)[:, None], [0, arm]] = np.outer(mix / mix.sum(), pair.sum(axis=0)) / pair
    return weights


def thinning_proportions(sizes: Ints, arm: int) -> Floats:
    """Return the largest proportions of units to keep that leave an arm and control in one ratio in every phase."""
    pair, proportions = sizes[:, [0, arm]], np.zeros(sizes.shape)
    if (shared := pair.all(axis=1)).any():
        mixes = pair[shared] / pair[shared].sum(axis=0)
        proportions[np.flatnonzero(shared)[:, None], [0, arm]] = mixes.min(axis=1, keepdims=True) / mixes
    return proportions


def reweighted(phases: Sequence[Moments], weights: Floats, sizes: Ints) -> Moments:
    """Return one arm's weighted moments, from those of its phases, which have `sizes` units or clusters.

    Counts are not weighted. `products` give slopes, and take the weights. `cluster_products` give variances, so they
    take the squared weights, and are centred on each phase's own mean. A phase of one unit is centred on the arm's.
    """
    population, width, used = phases[0].population, len(phases[0].mean), np.flatnonzero(weights * sizes)
    if not len(used):
        return Moments.empty(population, len(phases[0].counts))
    weights, sizes = weights[used], sizes[used]
    means, products, variances, cluster_counts = (
        np.array([getattr(phases[index], part) for index in used.tolist()])
        for part in ("mean", "products", "cluster_products", "cluster_counts")
    )
    counts = products.diagonal(axis1=1, axis2=2)[:, width:]
    totals = np.maximum(weights @ counts, 1e-300)
    origin = means[counts.argmax(axis=0)[population], np.arange(width)]
    mean = origin + weights @ ((counts / totals)[:, population] * (means - origin))

    products, variances = (shift_products(stack, means - mean, population) for stack in (products, variances))
    sums, many = (means - mean) * counts[:, population], sizes > 1
    variances[many, :width, :width] -= (sums[:, :, None] * sums[:, None] / sizes[:, None, None])[many]
    # Estimators allow for the arm's one mean themselves.
    variances[many, :width, :width] *= (sizes[many] / (sizes[many] - 1) * (1 - 1 / sizes.sum()))[:, None, None]
    scale = counts.sum(axis=0) / totals
    both = np.outer(*2 * [np.concatenate([scale[population], scale])])
    return Moments(
        population,
        mean,
        np.tensordot(weights, products, 1) * np.sqrt(both),
        np.tensordot(weights**2, variances, 1) * both,
        cluster_counts.sum(axis=0),
        unevenness=float(sizes @ weights**2 * sizes.sum() / (sizes @ weights) ** 2),
    )
