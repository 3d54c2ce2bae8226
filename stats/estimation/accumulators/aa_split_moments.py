"""Computes the moments of many random A/A splits of the same units, in one pass over them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.estimation.accumulators.moments import Moments

MAX_PRODUCTS = 4_000_000


def deviations(values: Sequence[Floats], present: Bools, whole: Moments) -> Floats:
    """Return each unit's vector as `Moments` defines it, taken about the means of the `whole` group."""
    centred = [
        np.where(present[p], v - mean, 0) for v, p, mean in zip(values, whole.population, whole.mean, strict=True)
    ]
    return np.vstack([*centred, present])


def add_products(
    sums: Floats | Sequence[Floats], vectors: Floats, indicators: int, weights: Sequence[Floats | Bools]
) -> None:
    """Add each vector's outer product to the upper triangle of `sums[arm, :, :, split]`.

    `vectors` is entries × units and ends with `indicators` rows; each arm's `weights` are units × splits. Units in the
    same populations have their zeros in the same places, so each such group takes one small dense product.
    """
    pattern = np.unique(np.packbits(vectors[-indicators:] > 0, axis=0), axis=1, return_inverse=True)[1]
    for group in (np.flatnonzero(pattern == number) for number in np.unique(pattern)):
        nonzero = np.flatnonzero(vectors[:, group].any(axis=1))
        rows, columns = (nonzero[side] for side in np.triu_indices(len(nonzero)))
        for units in np.array_split(group, 1 + len(group) * len(rows) // MAX_PRODUCTS):
            block = vectors[:, units]
            products = block[rows] * block[columns]
            for total, own in zip(sums, weights, strict=True):
                total[rows, columns] += products @ own[units].astype(float)


def moments_of(whole: Moments, products: Floats, cluster_products: Floats, cluster_counts: Floats) -> Moments:
    """Return one arm's moments, from the upper triangles of its sums about the means of the `whole` group."""
    products, cluster_products = (np.triu(upper, 1).T + upper for upper in (products, cluster_products))
    about_whole = Moments(whole.population, whole.mean, products, cluster_products, cluster_counts)
    columns = np.arange(len(whole.mean))
    offsets = products[columns, len(columns) + whole.population] / np.maximum(about_whole.counts[whole.population], 1)
    return about_whole.recentred(whole.mean + offsets)
