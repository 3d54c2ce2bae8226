"""Computes the correlation matrix of many effect estimates from one experiment."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from liftsift.stats.array_types import Floats


def correlation(influence: Floats, products: Sequence[Floats]) -> Floats:
    """Return the estimates' correlations, from their `influence` (estimates × arms × columns) and each arm's products.

    Each arm adds its own covariance, so the split need not be even. An estimate that shows no variance in these
    products, as can happen when they are estimated from control alone, is taken as uncorrelated.
    """
    covariance = sum(rows @ arm @ rows.T for rows, arm in zip(influence.swapaxes(0, 1), products, strict=True))
    spread = np.sqrt(np.maximum(np.diagonal(covariance), 0))
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 0)
    matrix = np.clip(covariance * np.outer(scale, scale), -1, 1)
    np.fill_diagonal(matrix, 1)
    return np.asarray((matrix + matrix.T) / 2)


def bucket_products(sums: Floats, counts: Floats) -> Floats:
    """Estimate the products of centred columns from each random bucket's sums and counts (buckets × columns)."""
    deviations = sums - counts * (sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1))
    return np.asarray(deviations.T @ deviations * len(sums) / max(len(sums) - 1, 1))
