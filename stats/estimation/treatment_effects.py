"""Estimates the effect of a treatment arm against control, which is always arm 0."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import Estimate, variance_by_arm
from liftsift.stats.estimation.regression_adjustment import ArmMean, arm_mean

# A mean this small beside its column's spread is zero but for rounding, as in 0.1 + 0.2 − 0.3.
NEGLIGIBLE = 1e-12


class NotEstimableError(Exception):
    """The data cannot give this estimate. The message says why, in words fit for a report."""


@dataclass(frozen=True)
class Columns:
    """The positions in the moments of a metric's outcome, denominator and covariates. All share one population.

    `shared` has those of the covariates that get one slope for all arms.
    """

    outcome: int
    denominator: int | None = None
    covariates: tuple[int, ...] = ()
    shared: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Comparison:
    """The estimates that compare one arm with control.

    `difference` is what is tested, and divided by `baseline` it gives the lift. Without variance weights they are the
    effect and the control mean. `dof` has each arm's degrees of freedom.
    """

    control: Estimate
    effect: Estimate
    difference: Estimate
    baseline: Estimate
    dof: Floats
    inflation: float = 1.0

    @cached_property
    def lift(self) -> Estimate | None:
        """The relative lift. Dividing by the absolute baseline gives it the effect's sign."""
        return self.difference / abs(self.baseline) if self.baseline.value else None

    def widened(self) -> Comparison:
        """Return the comparison with its variances multiplied by `inflation`, to allow for second-order errors."""
        if self.inflation == 1:
            return self
        effect, difference = (
            replace(estimate, influence=estimate.influence * self.inflation**0.5)
            for estimate in (self.effect, self.difference)
        )
        return replace(self, effect=effect, difference=difference, inflation=1.0)

    def with_bootstrap_errors(self, arms: Sequence[Moments], spreads: Floats) -> Comparison:
        """Return the comparison with standard errors from the spreads of the effect's and the difference's draws.

        Among n units or clusters, the Bayesian bootstrap has only (n − 1) / (n + 1) of a mean's sampling variance.
        """
        dof = np.maximum(self.dof, 1)

        def rescaled(estimate: Estimate, spread: float) -> Estimate:
            expected_spread = math.sqrt(np.dot(variance_by_arm(arms, estimate), dof / (dof + 2)))
            return replace(estimate, influence=estimate.influence * spread / (expected_spread or 1))

        effect, difference = map(rescaled, (self.effect, self.difference), spreads)
        return replace(self, effect=effect, difference=difference)

    def shifted(self, change: float) -> Comparison:
        """Return the comparison as it would be if its difference were larger by `change`."""
        if not change:
            return self
        scale = abs(self.control.value / self.baseline.value) if self.baseline.value else 1.0
        effect = replace(self.effect, value=self.effect.value + scale * change)
        return replace(self, effect=effect, difference=replace(self.difference, value=self.difference.value + change))


def compare(arms: Sequence[Moments], arm: int, columns: Columns) -> Comparison:
    """Return the difference of two arms' means or ratios of means, adjusted for any covariates in `columns`."""
    control, treatment = estimate_arm_mean(arms, 0, columns), estimate_arm_mean(arms, arm, columns)
    effect = treatment.estimate - control.estimate
    dof = np.array([max(other.clusters(columns.outcome) - 1.0, 0.0) for other in arms])
    dof[0], dof[arm] = control.dof, treatment.dof
    return Comparison(control.estimate, effect, effect, control.estimate, dof)


def estimate_arm_mean(arms: Sequence[Moments], arm: int, columns: Columns) -> ArmMean:
    """Return a metric's value in one arm: a mean, or a ratio of two means."""
    where = "the variant" if arm else "the control"
    if not arms[arm].count(columns.outcome):
        raise NotEstimableError(f"No unit in {where} has a value for this metric.")
    numerator = _mean(arms, arm, columns.outcome, columns)
    if columns.denominator is None:
        return numerator
    denominator = _mean(arms, arm, columns.denominator, columns)
    if not denominator.estimate.value:
        raise NotEstimableError(f"The denominator is zero in {where}.")
    return ArmMean(numerator.estimate / denominator.estimate, numerator.dof)


def _mean(arms: Sequence[Moments], arm: int, column: int, columns: Columns) -> ArmMean:
    mean = arm_mean(arms, arm, column, columns.covariates, columns.shared)
    spread = math.sqrt(max(arms[arm].products[column, column], 0) / arms[arm].count(column))
    if abs(mean.estimate.value) > NEGLIGIBLE * spread:
        return mean
    return ArmMean(Estimate(0.0, mean.estimate.influence), mean.dof)
