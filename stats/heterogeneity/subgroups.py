"""HTE-BH: whether a subgroup's effect differs from the overall one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from liftsift.stats.array_types import Bools, Floats
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import Estimate, covariance, satterthwaite, standard_error
from liftsift.stats.estimation.stratum_means import StrataFit
from liftsift.stats.estimation.treatment_effects import Columns, Comparison, NotEstimableError
from liftsift.stats.heterogeneity.knockoffs import SINGULAR, knockoff_whiteout
from liftsift.stats.testing.p_values import two_sided_p
from liftsift.stats.weighting.estimators import Scale

FEWEST_INFORMATIVE = 20


@dataclass(frozen=True)
class Level:
    """A subgroup's columns. `nonzero` is the column that marks its units whose outcome is not zero."""

    columns: Columns
    nonzero: int


@dataclass(frozen=True)
class Deviation:
    value: float
    se: float
    p_value: float
    tested: tuple[Estimate, float] | None = None
    """What the test is of, and its standard error."""


def compare_within(arms: Sequence[Moments], arm: int, level: Level, *, proportion: bool = False) -> Comparison:
    """The effect in one subgroup. Whether it is large enough is judged over both arms, so that it favours neither."""
    outcome, pair = level.columns.outcome, (arms[0], arms[arm])
    counts = np.array([each.count(outcome) for each in pair])
    if not counts.all():
        raise NotEstimableError("It has no units in one of the two variants.")
    share = counts @ [each.mean[level.nonzero] for each in pair] / counts.sum()
    informative = counts.min() * (min(share, 1 - share) if proportion else share)
    if min(informative, *(each.clusters(outcome) for each in pair)) < FEWEST_INFORMATIVE:
        raise NotEstimableError("It has too few units, clusters or non-zero values for a test to hold.")
    control, treatment = _means(arms, arm, outcome, level.columns.covariates)
    if level.columns.denominator is not None:
        bottoms = _means(arms, arm, level.columns.denominator, level.columns.covariates)
        if not all(each.value for each in bottoms):
            raise NotEstimableError("Its denominator is zero.")
        control, treatment = control / bottoms[0], treatment / bottoms[1]
    effect = treatment - control
    if not standard_error(arms, effect):
        raise NotEstimableError("The metric does not vary in it.")
    return Comparison(control, effect, effect, control, np.array([each.clusters(outcome) - 1.0 for each in arms]))


def least_skewness(arms: Sequence[Moments], level: Level) -> float:
    """The skewness that a subgroup's zeros alone give it, which may be far above that of all units."""
    counts = np.array([each.count(level.nonzero) for each in arms])
    share = counts @ [each.mean[level.nonzero] for each in arms] / counts.sum()
    return float(abs(1 - 2 * share) / np.sqrt(share * (1 - share))) if 0 < share < 1 - 1e-12 else 0.0


def _means(arms: Sequence[Moments], arm: int, column: int, covariates: tuple[int, ...]) -> list[Estimate]:
    fit = StrataFit.of(arms, [Columns(column, None, covariates)])
    if fit.spare[0] < 1:
        raise NotEstimableError("It has too few units for its covariates.")
    return [fit.average(index, np.ones(1)) for index in (0, arm)]


def deviation(
    arms: Sequence[Moments], arm: int, level: Level, within: Comparison, overall: Comparison, scale: Scale = "absolute"
) -> Deviation:
    """The subgroup's effect or lift less the overall one, with the variance of that contrast.

    The variance is the larger of Welch's and the one that pools both arms. With a skewed metric, the smaller arm often
    misses the large values, which lowers its mean and its variance together, and Welch's test then rejects too often.
    """
    ours, theirs = (within.effect, overall.effect) if scale == "absolute" else (within.lift, overall.lift)
    if ours is None or theirs is None:
        raise NotEstimableError("The control mean is zero, so there is no lift.")
    if scale == "relative" and abs(within.control.value) < 4 * standard_error(arms, within.control):
        raise NotEstimableError("The control mean is too noisy for a test of the lift.")
    gap = tested = ours - theirs
    if standard_error(arms, gap) < 1e-6 * standard_error(arms, ours):
        raise NotEstimableError("It holds every unit that counts.")
    if scale == "relative" and min(ours.value + 1, theirs.value + 1, within.control.value, overall.control.value) > 0:
        # A lift's standard error grows with the lift, so its own test would find low lifts too often.
        tested = _log_growth(ours) - _log_growth(theirs)
    se = _cautious_se(arms, arm, level, tested)
    p_value = two_sided_p(tested.value / se, satterthwaite(arms, tested, within.dof))
    return Deviation(gap.value, _cautious_se(arms, arm, level, gap), p_value, (tested, se))


def knockoff_levels(arms: Sequence[Moments], deviations: Sequence[Deviation], alpha: float, seed: int) -> Bools:
    """Which of one segment's deviations the knockoff filter selects.

    They add up to zero, so the surest is the reference, which cannot be selected.
    """
    selected, tested = np.zeros(len(deviations), dtype=bool), [each.tested for each in deviations if each.tested]
    if len(tested) < 2:
        return selected
    shared = covariance(arms, [gap for gap, _ in tested])
    kept = np.delete(np.arange(len(tested)), shared.diagonal().argmin())
    values, errors = np.array([(gap.value, se) for gap, se in tested])[kept].T
    # What caution adds to a variance is taken for independent noise.
    correlation = shared[np.ix_(kept, kept)] / np.outer(errors, errors)
    np.fill_diagonal(correlation, 1)
    if np.linalg.eigvalsh(correlation)[0] > SINGULAR:
        selected[kept] = knockoff_whiteout(values / errors, correlation, alpha=alpha, seed=seed)
    return selected


def _log_growth(lift: Estimate) -> Estimate:
    return Estimate(float(np.log1p(lift.value)), lift.influence / (1 + lift.value))


def _cautious_se(arms: Sequence[Moments], arm: int, level: Level, gap: Estimate) -> float:
    width, counts = gap.influence.shape[1], np.array([arms[index].count(level.columns.outcome) for index in (0, arm)])
    per_unit = (arms[0].cluster_products + arms[arm].cluster_products)[:width, :width] / counts.sum()
    pooled = sum(count * rows @ per_unit @ rows for count, rows in zip(counts, gap.influence[[0, arm]], strict=True))
    return max(standard_error(arms, gap), float(np.sqrt(max(pooled, 0))))


def printed_deviations(control: Moments, treatment: Moments, outcomes: Sequence[int]) -> list[Deviation | None]:
    """The paper's form: regress the transformed outcome, less the average effect, on one segment's indicators.

    It pools one error variance and takes the average effect as known, so it fails where baselines differ.
    """
    columns = np.array(outcomes, dtype=np.int64)
    counts = np.array([arm.counts[arm.population[columns]] for arm in (control, treatment)])
    if not counts.sum(axis=1).all():
        return [None] * len(columns)
    factors = np.array([[-1], [1]]) * counts.sum() / counts.sum(axis=1, keepdims=True)
    means: Floats = factors * [arm.mean[columns] for arm in (control, treatment)]
    squares = factors**2 * [arm.products[columns, columns] for arm in (control, treatment)]
    size = counts.sum(axis=0)
    fitted = (counts * means).sum(axis=0) / np.maximum(size, 1)
    dof = size.sum() - np.count_nonzero(size)
    variance = (squares + counts * (means - fitted) ** 2).sum() / max(dof, 1)
    gaps, errors = fitted - size @ fitted / size.sum(), np.sqrt(variance / np.maximum(size, 1))
    return [
        Deviation(float(gap), float(se), two_sided_p(gap / se, dof)) if count and se and dof else None
        for gap, se, count in zip(gaps, errors, size, strict=True)
    ]
