"""Weights units so that two arms whose traffic split changed over time have the same mix of ramp phases.

Every estimator then works on the weighted moments, which compares the arms within each phase and pools the results.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.moments import Moments, shift_products

# A phase counts by its units, unless its split tells less than this share of what the usual one does.
LEAST_BALANCE = 2 / 3


def phase_weights(sizes: Ints, arm: int) -> Floats:
    """A unit's weight in the comparison of an arm with control, by phase and arm, as are the `sizes`.

    A phase that lacks either arm has no weight. A 1% phase that counted by its units would drown the rest in noise, so
    one that is that lopsided counts by its precision.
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
    """In place of weights, the largest shares of the units that leave an arm and control in one ratio in each phase."""
    pair, shares = sizes[:, [0, arm]], np.zeros(sizes.shape)
    if (shared := pair.all(axis=1)).any():
        mixes = pair[shared] / pair[shared].sum(axis=0)
        shares[np.flatnonzero(shared)[:, None], [0, arm]] = mixes.min(axis=1, keepdims=True) / mixes
    return shares


def reweighted(phases: Sequence[Moments], weights: Floats, sizes: Ints) -> Moments:
    """One arm's moments, from those of its phases, each of so many units or clusters. Counts stay as they are.

    `products` are weighted, and so give slopes. `cluster_products` give variances, so theirs are the weights' squares,
    and they are taken about each phase's own mean. A phase of one unit has none, and keeps the arm's.
    """
    population, width, live = phases[0].population, len(phases[0].mean), np.flatnonzero(weights * sizes)
    if not len(live):
        return Moments.empty(population, len(phases[0].counts))
    weights, sizes = weights[live], sizes[live]
    means, products, variances, cluster_counts = (
        np.array([getattr(phases[each], part) for each in live.tolist()])
        for part in ("mean", "products", "cluster_products", "cluster_counts")
    )
    counts = products.diagonal(axis1=1, axis2=2)[:, width:]
    totals = np.maximum(weights @ counts, 1e-300)
    origin = means[counts.argmax(axis=0)[population], np.arange(width)]
    mean = origin + weights @ ((counts / totals)[:, population] * (means - origin))

    products, variances = (shift_products(each, means - mean, population) for each in (products, variances))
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
