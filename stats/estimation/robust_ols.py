"""Fits least squares within one arm from its moments, with a sandwich variance from a second pass over its units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.regression_adjustment import pseudo_inverse

# A column is collinear with those before it if they leave less than this proportion of its variance unexplained.
COLLINEAR = 1e-7
MAX_LEVERAGE = 0.99


def independent_columns(arms: Sequence[Moments], columns: Ints) -> Bools:
    """Mark the columns that are not collinear, in any arm, with the earlier marked ones."""
    left = np.array([arm.products[columns[:, None], columns] for arm in arms])
    floor, kept = COLLINEAR * left.diagonal(axis1=1, axis2=2), np.zeros(len(columns), dtype=bool)
    for j in range(len(columns)):
        kept[j] = (left[:, j, j] > floor[:, j]).all()
        if kept[j]:
            left[:, j:, j:] -= left[:, j:, j, None] * left[:, None, j, j:] / left[:, j, j, None, None]
    return kept


@dataclass(frozen=True, eq=False)
class Projection:
    """A least-squares fit of an outcome on some columns, within one arm."""

    count: int
    centre: Floats
    variances: Floats
    mean: float
    slopes: Floats
    bread: Floats

    @classmethod
    def of(cls, arm: Moments, outcome: int, columns: Ints) -> Projection:
        bread = pseudo_inverse(arm.products[columns[:, None], columns])
        slopes = bread @ arm.products[columns, outcome]
        count = arm.count(outcome)
        variances = arm.products[columns, columns] / max(count, 1)
        return cls(count, arm.mean[columns], variances, float(arm.mean[outcome]), slopes, bread)

    def errors(
        self, x: Floats, y: Floats, weights: Floats | float = 1.0, cluster: Ints | None = None
    ) -> tuple[Floats, Floats]:
        """Return each unit's influence on the slopes, and its score. Like `x`, both are features × units.

        The influence is the gradient (7) of Taddy and others, so its outer products sum to their (8), which is HC0. The
        score takes its residual from a fit without that unit (HC3), so that a unit cannot hide its own error. With
        a `cluster` for each unit, the leverage is the cluster's, which is exact for features that are constant in it.
        """
        scores = x - self.centre[:, None]
        residuals = weights * (y - self.mean - self.slopes @ scores)
        influence = self.bread @ scores
        leverage = weights * (1 / max(self.count, 1) + np.einsum("ij,ij->j", influence, scores))
        if cluster is not None:
            leverage = np.bincount(cluster, leverage).take(cluster)
        influence *= residuals
        scores *= residuals / (1 - np.minimum(leverage, MAX_LEVERAGE))
        return influence, scores

    def absolute_weights(self, x: Floats) -> Floats:
        """Return the absolute weight of each unit's outcome in each slope, as features × units."""
        return np.abs(self.bread @ (x - self.centre[:, None]))

    def sandwich(self, meat: Floats) -> Floats:
        """Return the slopes' covariance, given the sum of the scores' outer products as `meat`."""
        return self.bread @ meat @ self.bread
