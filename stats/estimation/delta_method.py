"""Computes standard errors and covariances by the delta method, through arithmetic on estimates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.accumulators.moments import Moments


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value, and its first-order error as a linear function of the units' deviations.

    `influence[a, j]` multiplies the deviation in column j of each unit of arm a. Arithmetic follows the chain rule,
    so ratios and lifts need no variance formula of their own, and any two estimates have a covariance.
    """

    value: float
    influence: Floats
    _variances: dict[tuple[Moments, ...], list[float]] = field(default_factory=dict, init=False, repr=False)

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
    """Return the covariance matrix of estimates from one experiment, whose arms are independent."""
    influence = np.stack([estimate.influence for estimate in estimates], axis=1)
    used = np.flatnonzero(influence.any(axis=(0, 1)))
    parts = [
        rows @ arm.cluster_products[used[:, None], used] @ rows.T
        for arm, rows in zip(arms, influence[:, :, used], strict=True)
    ]
    return np.asarray(np.sum(parts, axis=0))


def covariance_of_pair(arms: Sequence[Moments], first: Estimate, second: Estimate) -> float:
    return sum(
        arm.covariance_of_sums(first.influence[index], second.influence[index]) for index, arm in enumerate(arms)
    )


def variance_by_arm(arms: Sequence[Moments], estimate: Estimate) -> list[float]:
    """Return each arm's share of an estimate's variance. A share that is only rounding error is exactly zero."""
    if (key := tuple(arms)) not in estimate._variances:
        estimate._variances[key] = [arm.variance_of_sum(estimate.influence[index]) for index, arm in enumerate(arms)]
    return estimate._variances[key]


def standard_error(arms: Sequence[Moments], estimate: Estimate) -> float:
    return math.sqrt(sum(variance_by_arm(arms, estimate)))


def satterthwaite(arms: Sequence[Moments], estimate: Estimate, arm_dof: Floats) -> float:
    """Return Welch and Satterthwaite's degrees of freedom for an estimate whose variance is positive."""
    return combine_dof(variance_by_arm(arms, estimate), arm_dof)


def combine_dof(variances: Sequence[float], arm_dof: Floats) -> float:
    """Return the degrees of freedom of a positive sum of independent variances."""
    total, dofs = sum(variances), arm_dof.tolist()
    return float(1 / sum((variance / total) ** 2 / max(dof, 1) for variance, dof in zip(variances, dofs, strict=True)))
