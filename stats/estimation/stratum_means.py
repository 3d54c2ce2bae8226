"""Estimates regression-adjusted means within many small strata of units."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.moments import ROUNDING, Moments
from liftsift.stats.estimation.delta_method import Estimate
from liftsift.stats.estimation.regression_adjustment import pseudo_inverse
from liftsift.stats.estimation.treatment_effects import Columns


@dataclass(frozen=True, eq=False)
class StrataFit:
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
    residual_dof: Floats

    @classmethod
    def of(cls, arms: Sequence[Moments], strata: Sequence[Columns]) -> StrataFit:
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
            residual_dof=np.maximum(clusters - 1, 0).sum(axis=0) - rank,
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

    def average(self, arm: int, weights: Floats) -> Estimate:
        """Return one arm's adjusted means, averaged over the strata with these weights."""
        gaps = np.einsum("ak,akj->kj", self.counts / self.size, self.means - self.means[arm])[:, 1:]
        clusters, free = self.clusters[arm], np.maximum(self.clusters - 1, 0).sum(axis=0)
        own = weights * np.sqrt(clusters / (clusters - 1) * free / self.residual_dof) / self.counts[arm]
        influence = np.zeros((len(self.counts), self.width))
        for column, slopes in zip(self.columns[:, 1:].T, self.slopes.T, strict=True):
            influence[:, column] += slopes * weights / self.size
            influence[arm, column] -= slopes * own
        influence[arm, self.columns[:, 0]] += own
        return Estimate(float(weights @ (self.means[arm, :, 0] + np.sum(self.slopes * gaps, axis=1))), influence)
