"""Tests of whether a subgroup's treatment effect differs from the overall effect (HTE-BH).

HTE-BH comes from "Controlling False Discovery Rates in Detecting Heterogeneous Treatment Effects for Online
Experiments". A subgroup is the units that have one level (value) of a segment.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import Estimate, covariance, satterthwaite, standard_error
from liftsift.stats.estimation.stratum_means import StrataFit
from liftsift.stats.estimation.treatment_effects import Columns, Comparison, NotEstimableError
from liftsift.stats.heterogeneity.knockoffs import SINGULAR_EIGENVALUE, knockoff_whiteout
from liftsift.stats.testing.p_values import two_sided_p
from liftsift.stats.variance_weighting.estimators import Scale

# Each arm needs this many clusters, and should have this many non-zero values, for the normal approximation.
MIN_INFORMATIVE_UNITS = 20
# A lift is tested only if the control mean is this many standard errors from zero.
MIN_CONTROL_Z = 4


@dataclass(frozen=True)
class SubgroupColumns:
    """Where a subgroup's metric is in the moments. `nonzero` is a 0/1 column that marks its non-zero outcomes."""

    columns: Columns
    nonzero: int


class Contrast(NamedTuple):
    """The quantity that a subgroup's test compares with zero, and the standard error that the test uses."""

    estimate: Estimate
    se: float


@dataclass(frozen=True)
class Deviation:
    """A subgroup's effect or lift minus the overall one. For lifts, the tested `contrast` is on the log scale."""

    value: float
    se: float
    p_value: float
    contrast: Contrast | None = None


def has_enough_data(
    pair: Sequence[Moments], subgroups: Sequence[SubgroupColumns], *, proportion: bool, min_rate: float = 0.0
) -> bool:
    """Return whether some subgroups together have enough units, clusters and non-zero values in each of two arms.

    The rate of non-zero values is that of both arms together, so that the rule favours neither. It is taken to be at
    least `min_rate`.
    """
    n = np.array([[moments.count(one.columns.outcome) for one in subgroups] for moments in pair])
    nonzero_rate = np.sum(n * [[moments.mean[one.nonzero] for one in subgroups] for moments in pair]) / max(n.sum(), 1)
    rate = min(nonzero_rate, 1 - nonzero_rate) if proportion else nonzero_rate
    informative_units = n.sum(axis=1).min() * max(rate, min_rate)
    clusters = min(sum(moments.clusters(one.columns.outcome) for one in subgroups) for moments in pair)
    return bool(min(informative_units, clusters) >= MIN_INFORMATIVE_UNITS)


def compare_within(
    arms: Sequence[Moments], arm: int, subgroup: SubgroupColumns, *, proportion: bool = False
) -> Comparison:
    """Estimate the effect of `arm` against control within one subgroup. `proportion` says that the metric is 0 or 1."""
    columns, pair = subgroup.columns, (arms[0], arms[arm])
    if not all(moments.count(columns.outcome) for moments in pair):
        raise NotEstimableError("This subgroup has no units in one of the two variants.")
    if not has_enough_data(pair, [subgroup], proportion=proportion):
        raise NotEstimableError("This subgroup has too few units, clusters or non-zero values for a reliable test.")
    control, treatment = _adjusted_means(arms, arm, columns.outcome, columns.covariates)
    if columns.denominator is not None:
        control_denominator, treatment_denominator = _adjusted_means(arms, arm, columns.denominator, columns.covariates)
        if not (control_denominator.value and treatment_denominator.value):
            raise NotEstimableError("The metric's denominator is zero in this subgroup.")
        control, treatment = control / control_denominator, treatment / treatment_denominator
    effect = treatment - control
    if not standard_error(arms, effect):
        raise NotEstimableError("The metric does not vary in this subgroup.")
    dof = np.array([moments.clusters(columns.outcome) - 1.0 for moments in arms])
    return Comparison(control, effect, effect, control, dof)


def skewness_from_zeros(arms: Sequence[Moments], subgroup: SubgroupColumns) -> float:
    """Return the skewness that a subgroup's zeros alone imply, which may be far above the skewness over all units."""
    n = np.array([moments.count(subgroup.nonzero) for moments in arms])
    p = n @ [moments.mean[subgroup.nonzero] for moments in arms] / n.sum()
    return float(abs(1 - 2 * p) / np.sqrt(p * (1 - p))) if 0 < p < 1 - 1e-12 else 0.0


def _adjusted_means(arms: Sequence[Moments], arm: int, column: int, covariates: tuple[int, ...]) -> list[Estimate]:
    """Return a column's mean in control and in `arm`, adjusted for the covariates with slopes that the arms share."""
    fit = StrataFit.of(arms, [Columns(column, None, covariates)])
    if fit.residual_dof[0] < 1:
        raise NotEstimableError("This subgroup has too few units to adjust for the metric's covariates.")
    return [fit.average(index, np.ones(1)) for index in (0, arm)]


def estimate_deviation(
    arms: Sequence[Moments],
    arm: int,
    subgroup: SubgroupColumns,
    within: Comparison,
    overall: Comparison,
    scale: Scale = "absolute",
) -> Deviation:
    """Test whether the effect `within` a subgroup differs from the `overall` one, or on the relative scale its lift.

    The t-test allows for the covariance of the two estimates, and uses a conservative standard error.
    """
    in_subgroup, in_all = (within.effect, overall.effect) if scale == "absolute" else (within.lift, overall.lift)
    if in_subgroup is None or in_all is None:
        raise NotEstimableError("The control mean is zero, so a relative lift cannot be computed.")
    if scale == "relative" and abs(within.control.value) < MIN_CONTROL_Z * standard_error(arms, within.control):
        raise NotEstimableError("The control mean in this subgroup is too noisy to test a relative lift.")
    difference = contrast = in_subgroup - in_all
    if standard_error(arms, difference) < 1e-6 * standard_error(arms, in_subgroup):
        raise NotEstimableError(
            "This subgroup has every unit that contributes to the metric, so it cannot differ from the overall effect."
        )
    has_positive_means = min(in_subgroup.value + 1, in_all.value + 1, within.control.value, overall.control.value) > 0
    if scale == "relative" and has_positive_means:
        # A lift's standard error grows with the lift, so a test of the lift itself would find low lifts too often.
        contrast = _log_lift(in_subgroup) - _log_lift(in_all)
    se = _conservative_se(arms, arm, subgroup, contrast)
    return Deviation(
        value=difference.value,
        se=_conservative_se(arms, arm, subgroup, difference),
        p_value=two_sided_p(contrast.value / se, satterthwaite(arms, contrast, within.dof)),
        contrast=Contrast(contrast, se),
    )


def select_subgroups_by_knockoffs(
    arms: Sequence[Moments], deviations: Sequence[Deviation], alpha: float, seed: int
) -> Bools:
    """Return which of one segment's subgroups the knockoff filter selects as differing from the overall effect.

    The deviations are linearly dependent, since they average to zero. So the most precise one is left out as the
    reference, and cannot be selected.
    """
    selected = np.zeros(len(deviations), dtype=bool)
    contrasts = [subgroup.contrast for subgroup in deviations if subgroup.contrast]
    if len(contrasts) < 2:
        return selected
    covariances = covariance(arms, [contrast.estimate for contrast in contrasts])
    candidates = np.delete(np.arange(len(contrasts)), covariances.diagonal().argmin())
    values, se = np.array([(contrast.estimate.value, contrast.se) for contrast in contrasts])[candidates].T
    # The extra variance in a conservative standard error is treated as independent noise.
    correlation = covariances[np.ix_(candidates, candidates)] / np.outer(se, se)
    np.fill_diagonal(correlation, 1)
    if np.linalg.eigvalsh(correlation)[0] > SINGULAR_EIGENVALUE:
        selected[candidates] = knockoff_whiteout(values / se, correlation, alpha=alpha, seed=seed)
    return selected


def _log_lift(lift: Estimate) -> Estimate:
    """Return log(1 + lift), by the delta method."""
    return Estimate(float(np.log1p(lift.value)), lift.influence / (1 + lift.value))


def _conservative_se(arms: Sequence[Moments], arm: int, subgroup: SubgroupColumns, estimate: Estimate) -> float:
    """Return the larger of an estimate's Welch standard error and the one that pools both arms' variances.

    With a skewed metric, the smaller arm often misses the large values. That lowers its mean and its variance
    together, and Welch's test then rejects too often.
    """
    width = estimate.influence.shape[1]
    n = np.array([arms[index].count(subgroup.columns.outcome) for index in (0, arm)])
    pooled_covariance = (arms[0].cluster_products + arms[arm].cluster_products)[:width, :width] / n.sum()
    pooled_variance = sum(
        count * influence @ pooled_covariance @ influence
        for count, influence in zip(n, estimate.influence[[0, arm]], strict=True)
    )
    return max(standard_error(arms, estimate), float(np.sqrt(max(pooled_variance, 0))))


def published_hte_bh_deviations(
    control: Moments, treatment: Moments, outcomes: Sequence[int]
) -> list[Deviation | None]:
    """Test one segment's subgroups as the HTE-BH paper prints it. `outcomes` has each subgroup's outcome column.

    The transformed outcome, minus the average effect, is regressed on the subgroups' indicators. This assumes one
    error variance and a known average effect, so it gives too many false discoveries where baselines differ.
    A subgroup that cannot be tested gets None.
    """
    columns = np.array(outcomes, dtype=np.int64)
    # The next four arrays have a row for control and a row for the treatment.
    counts = np.array([arm.counts[arm.population[columns]] for arm in (control, treatment)])
    if not counts.sum(axis=1).all():
        return [None] * len(columns)
    transform = np.array([[-1], [1]]) * counts.sum() / counts.sum(axis=1, keepdims=True)
    means: Floats = transform * [arm.mean[columns] for arm in (control, treatment)]
    squares = transform**2 * [arm.products[columns, columns] for arm in (control, treatment)]
    sizes = counts.sum(axis=0)
    effects = (counts * means).sum(axis=0) / np.maximum(sizes, 1)
    dof = sizes.sum() - np.count_nonzero(sizes)
    residual_variance = (squares + counts * (means - effects) ** 2).sum() / max(dof, 1)
    differences = effects - sizes @ effects / sizes.sum()
    standard_errors = np.sqrt(residual_variance / np.maximum(sizes, 1))
    return [
        Deviation(float(difference), float(se), two_sided_p(difference / se, dof)) if size and se and dof else None
        for difference, se, size in zip(differences, standard_errors, sizes, strict=True)
    ]
