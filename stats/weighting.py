"""The variance-weighted estimators of Liou and Taylor, by strata or by unit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from liftsift.stats.arrays import Floats, Ints
from liftsift.stats.delta import ROUNDING, Estimate
from liftsift.stats.effects import Columns, Comparison, NotEstimableError, compare
from liftsift.stats.moments import Moments
from liftsift.stats.regression import pseudo_inverse

Scale = Literal["relative", "absolute"]
"""What the strata are taken to share: a lift, or, as in the paper, an absolute effect.

Most real effects grow with a unit's activity, and the units with the least variance are the least active, so pooling
absolute effects shrinks such an effect toward zero.
"""


def compare_by_strata(
    arms: Sequence[Moments], arm: int, overall: Columns, strata: Sequence[Columns], scale: Scale = "relative"
) -> Comparison:
    """Pool the strata's effects d and control means c, as a lift, Σwd / |Σwc|, or as an effect, Σwd / Σw."""
    unweighted = compare(arms, arm, overall)
    fit = _StrataFit.of(arms, strata)
    if fit.clusters[[0, arm]].min() < 2 or fit.spare.min() < 1:
        raise NotEstimableError("A stratum has too few units in one of the variants.")
    weights = precision_weights(fit.size, np.sign(unweighted.control.value) * fit.mean[:, 0], fit.variance, scale)
    control, treatment = (fit.average(index, weights / (weights.sum() or 1)) for index in (0, arm))
    return _on_scale(unweighted, control, treatment - control, scale)


def compare_by_unit(
    arms: Sequence[Moments], arm: int, overall: Columns, weighted: Columns, scale: Scale = "relative"
) -> Comparison:
    """Compare weighted means. `weighted` has each unit's weight times its outcome, over its weight."""
    means = compare(arms, arm, weighted)
    return _on_scale(compare(arms, arm, overall), means.control, means.effect, scale)


def precision_weights(size: Floats, mean: Floats, variance: Floats, scale: Scale) -> Floats:
    """n m / v on the relative scale, and n / v on the absolute: the inverse of what the paper's (19) prints.

    On the relative scale a stratum whose mean is not positive gets no weight. One that does not vary gets as much per
    unit as the best of the others, and so never an infinite weight.
    """
    signal = np.maximum(mean, 0) if scale == "relative" else np.ones_like(mean)
    per_unit = np.divide(signal, variance, out=np.zeros_like(signal), where=variance > 0)
    per_unit[(variance == 0) & (signal > 0)] = per_unit.max()
    return np.asarray(size * per_unit)


@dataclass(frozen=True, eq=False)
class _StrataFit:
    """One regression per stratum, with slopes that the arms share, as in CUPED.

    Each arm's own slopes would bias every small stratum in the same direction, and that does not average out. Slopes
    and variances that are pooled over arms cannot favour one. Arrays are arms × strata × columns, outcome first.
    """

    width: int
    columns: Ints
    counts: Floats
    clusters: Floats
    means: Floats
    slopes: Floats
    residual_squares: Floats
    spare: Floats

    @classmethod
    def of(cls, arms: Sequence[Moments], strata: Sequence[Columns]) -> _StrataFit:
        columns = np.array([(stratum.outcome, *stratum.covariates) for stratum in strata], dtype=np.int64)
        populations = arms[0].population[columns[:, 0]]
        clusters = np.array([arm.cluster_counts[populations] for arm in arms])
        within = np.sum([arm.products[columns[:, :, None], columns[:, None, :]] for arm in arms], axis=0)
        inverse = pseudo_inverse(within[:, 1:, 1:])
        slopes = np.einsum("kij,kj->ki", inverse, within[:, 1:, 0])
        residual = within[:, 0, 0] - np.sum(slopes * within[:, 1:, 0], axis=1)
        rank = np.round(np.einsum("kij,kji->k", inverse, within[:, 1:, 1:]))
        return cls(
            width=len(arms[0].mean),
            columns=columns,
            counts=np.array([arm.counts[populations] for arm in arms]),
            clusters=clusters,
            means=np.array([arm.mean[columns] for arm in arms]),
            slopes=slopes,
            residual_squares=np.where(residual > ROUNDING * within[:, 0, 0], residual, 0),
            spare=np.maximum(clusters - 1, 0).sum(axis=0) - rank,
        )

    @property
    def size(self) -> Floats:
        return np.asarray(self.counts.sum(axis=0))

    @property
    def mean(self) -> Floats:
        return np.asarray(np.einsum("ak,akj->kj", self.counts / self.size, self.means))

    @property
    def variance(self) -> Floats:
        return self.residual_squares / self.size

    def average(self, arm: int, shares: Floats) -> Estimate:
        """One arm's adjusted means, averaged over the strata."""
        gaps = np.einsum("ak,akj->kj", self.counts / self.size, self.means - self.means[arm])[:, 1:]
        clusters, free = self.clusters[arm], np.maximum(self.clusters - 1, 0).sum(axis=0)
        own = shares * np.sqrt(clusters / (clusters - 1) * free / self.spare) / self.counts[arm]
        influence = np.zeros((len(self.counts), self.width))
        for column, slopes in zip(self.columns[:, 1:].T, self.slopes.T, strict=True):
            influence[:, column] += slopes * shares / self.size
            influence[arm, column] -= slopes * own
        influence[arm, self.columns[:, 0]] += own
        return Estimate(float(shares @ (self.means[arm, :, 0] + np.sum(self.slopes * gaps, axis=1))), influence)


def _on_scale(unweighted: Comparison, control: Estimate, difference: Estimate, scale: Scale) -> Comparison:
    """Express the weighted comparison in terms of the control mean of all units."""
    base = unweighted.control
    if scale == "absolute":
        return Comparison(base, difference, difference, base, unweighted.dof)
    if not base.value:
        raise NotEstimableError("The control mean is zero, so there are no lifts to pool.")
    if control.value * base.value <= 0:
        raise NotEstimableError("The weights leave no usable control mean.")
    return Comparison(base, difference / abs(control) * abs(base), difference, control, unweighted.dof)
