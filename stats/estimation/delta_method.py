"""Computes standard errors and covariances by the delta method, through arithmetic on estimates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.accumulators.moments import Moments

# A variance this far below the terms that cancelled to give it is rounding error.
ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value, and its first-order error as a linear function of the units' deviations.

    `influence[a, j]` multiplies the deviation in column j of each unit of arm a. Arithmetic follows the chain rule,
    so ratios and lifts need no variance formula of their own, and any two estimates have a covariance.
    """

    value: float
    influence: Floats

    def __add__(self, other: Estimate) -> Estimate:
        return Estimate(self.value + other.value, self.influence + other.influence)

    def __sub__(self, other: Estimate) -> Estimate:
        return Estimate(self.value - other.value, self.influence - other.influence)

    def __mul__(self, other: Estimate) -> Estimate:
        return Estimate(self.value * other.value, other.value * self.influence + self.value * other.influence)

    def __truediv__(self, other: Estimate) -> Estimate:
        ratio = self.value / other.value
        return Estimate(ratio, (self.influence - ratio * other.influence) / other.value)

    def __abs__(self) -> Estimate:
        return self.times(-1.0) if self.value < 0 else self

    def times(self, constant: float) -> Estimate:
        return Estimate(constant * self.value, constant * self.influence)


def covariance(arms: Sequence[Moments], estimates: Sequence[Estimate]) -> Floats:
    """The covariance matrix of estimates from one experiment, whose arms are independent."""
    influence = np.stack([estimate.influence for estimate in estimates], axis=1)
    used = np.flatnonzero(influence.any(axis=(0, 1)))
    parts = [
        rows @ arm.cluster_products[used[:, None], used] @ rows.T
        for arm, rows in zip(arms, influence[:, :, used], strict=True)
    ]
    return np.asarray(np.sum(parts, axis=0))


def variance_by_arm(arms: Sequence[Moments], estimate: Estimate) -> Floats:
    """Each arm's share of an estimate's variance. A share that is only rounding error is exactly zero."""
    used = np.flatnonzero(estimate.influence.any(axis=0))
    shares = np.zeros(len(arms))
    for index, (arm, weights) in enumerate(zip(arms, estimate.influence[:, used], strict=True)):
        share = weights @ arm.cluster_products[used[:, None], used] @ weights
        if share > ROUNDING * (weights**2 @ arm.products.diagonal()[used]):
            shares[index] = share
    return shares


def standard_error(arms: Sequence[Moments], estimate: Estimate) -> float:
    return float(np.sqrt(variance_by_arm(arms, estimate).sum()))


def satterthwaite(arms: Sequence[Moments], estimate: Estimate, arm_dof: Floats) -> float:
    """Welch and Satterthwaite's degrees of freedom for an estimate whose variance is positive."""
    shares = variance_by_arm(arms, estimate)
    return float(1 / np.sum((shares / shares.sum()) ** 2 / np.maximum(arm_dof, 1)))
