"""Computes a metric's residuals after regression adjustment, and their higher moments."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce

import numpy as np

from liftsift.engine import Block
from liftsift.spec import Spec
from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape
from liftsift.stats.estimation.robust_ols import Projection
from liftsift.stats.estimation.treatment_effects import Columns
from liftsift.stats.testing.skewed_metrics import are_uneven, is_difference_skewed
from liftsift.tasks.aggregate.metric_summaries import MetricSummary
from liftsift.tasks.aggregate.moments.arm_moments import ArmMoments
from liftsift.tasks.aggregate.unit_values import UnitValue, apply, is_known
from liftsift.tasks.aggregate.units import UnitBlocks, cluster_index, total_by_cluster


def residual(moments: ArmMoments, column: int, covariates: tuple[int, ...]) -> UnitValue:
    """Return a column less what its covariates predict. One prediction serves all arms, so no effect is changed."""
    values = moments.layout.column_values
    if not covariates:
        return values[column]
    fit = Projection.of(moments.pooled, column, np.array(covariates, dtype=np.int64))
    return apply(_subtract_prediction, fit, values[column], *(values[covariate] for covariate in covariates))


def find_skewness(
    units: UnitBlocks,
    spec: Spec,
    allocation: Sequence[float],
    metrics: Mapping[str, ArmMoments],
    summaries: Mapping[str, MetricSummary],
) -> tuple[dict[str, float], dict[str, ArmMoments]]:
    """Return each metric's greatest absolute skewness over all arms, and its moments with any residuals' `shapes`.

    Residuals, a ratio's errors and clusters' totals can be skewed where the values are not. They take another pass,
    which only arms of unequal size need.
    """
    skewness, errors = {name: abs(summaries[name].skewness or 0) for name in metrics}, {}
    for name, moments in metrics.items():
        own = moments.layout.metrics[name]
        sizes = [size for arm in moments.arms if (size := arm.clusters(own.plain.outcome))]
        if not sizes or not (moments.is_phased or are_uneven(sizes) or are_uneven(allocation)):
            continue
        differ_from_values = units.clustered or len(own.unweighted) > 1 or own.plain.denominator is not None
        is_skewed = is_difference_skewed(skewness[name], min(sizes), max(sizes))
        if differ_from_values or (is_skewed and allows_saddlepoint(spec, name, summaries[name])):
            for columns in own.unweighted:
                errors[name, columns] = partial(_shapes_by_arm, linearised_error(moments, columns), units.phases.arms)
    metrics = dict(metrics)
    for (name, columns), shapes in units.summarise(errors).items():
        skewness[name] = max(skewness[name], abs(reduce(Shape.merge, shapes).skewness or 0))
        if allows_saddlepoint(spec, name, summaries[name]) and not metrics[name].is_phased:
            metrics[name] = replace(metrics[name], shapes={**metrics[name].shapes, columns: shapes})
    return skewness, metrics


def allows_saddlepoint(spec: Spec, name: str, summary: MetricSummary) -> bool:
    """Return whether a metric is one for which the saddlepoint test's false positive rate is known to hold.

    That is a mean of amounts over independent units. The test also needs a single fixed-horizon analysis, an unweighted
    estimator, and no ramp phases.
    """
    is_plain_mean = spec.metrics[name].is_a_mean and not (summary.is_proportion or spec.metrics[name].bootstrap)
    is_unit_level = not (spec.units.cluster or spec.totals)
    return spec.safeguards.skew is True and spec.sequential != "group" and is_plain_mean and is_unit_level


def _subtract_prediction(fit: Projection, outcome: Floats, *covariates: Floats) -> Floats:
    for covariate, centre, slope in zip(covariates, fit.centre, fit.slopes, strict=True):
        outcome = outcome - slope * (covariate - centre)
    return outcome


def linearised_error(moments: ArmMoments, columns: Columns) -> UnitValue:
    """Return a unit's influence on the metric's level, but for a constant factor."""
    means, numerator = moments.pooled.mean, residual(moments, columns.outcome, columns.covariates)
    mean = float(means[columns.outcome])
    if columns.denominator is None or not means[columns.denominator]:
        return apply(np.subtract, numerator, mean)
    denominator = residual(moments, columns.denominator, columns.covariates)
    return apply(np.subtract, numerator, apply(np.multiply, denominator, mean / float(means[columns.denominator])))


def _shapes_by_arm(value: UnitValue, arms: int, block: Block) -> list[Shape]:
    values = value.compute(block)
    by_arm = (np.flatnonzero(is_known(values) & (block["arm"] == arm)) for arm in range(arms))
    return [Shape.of(total_by_cluster(values.take(rows), cluster_index(block, rows))) for rows in by_arm]
