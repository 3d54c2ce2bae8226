"""Computes a metric's residuals after regression adjustment, and their skewness."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from liftsift.engine import Block
from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape
from liftsift.stats.estimation.robust_ols import Projection
from liftsift.stats.estimation.treatment_effects import Columns
from liftsift.stats.testing.skewed_metrics import are_uneven
from liftsift.tasks.aggregate.metric_summaries import Summary
from liftsift.tasks.aggregate.moments.arm_moments import ArmMoments
from liftsift.tasks.aggregate.unit_values import Value, apply, is_known
from liftsift.tasks.aggregate.units import Units, cluster_index, total_by_cluster


def residual(moments: ArmMoments, column: int, covariates: tuple[int, ...]) -> Value:
    """Return a column less what its covariates predict. One prediction serves all arms, so no effect is changed."""
    values = moments.layout.column_values
    if not covariates:
        return values[column]
    fit = Projection.of(moments.pooled, column, np.array(covariates, dtype=np.int64))
    return apply(_subtract_prediction, fit, values[column], *(values[covariate] for covariate in covariates))


def find_skewness(
    units: Units, allocation: Sequence[float], metrics: Mapping[str, ArmMoments], summaries: Mapping[str, Summary]
) -> dict[str, float]:
    """Return each metric's greatest absolute skewness of what its estimators average, over all arms together.

    Residuals, a ratio's errors and clusters' totals can be skewed where the values are not. They take another pass,
    which only arms of unequal size need.
    """
    errors = {}
    for name, moments in metrics.items():
        own = moments.layout.metrics[name]
        sizes = [size for arm in moments.arms if (size := arm.clusters(own.plain.outcome))]
        if not sizes or not (moments.is_phased or are_uneven(sizes) or are_uneven(allocation)):
            continue
        for columns in filter(None, (own.plain, own.stratified, own.adjusted)):
            if units.clustered or columns.covariates or columns.denominator is not None:
                errors[name, columns] = partial(_shape_of_totals, _linearised_error(moments, columns))
    skewness = {name: abs(summaries[name].skewness or 0) for name in metrics}
    for (name, _), shape in units.summarise(errors).items():
        skewness[name] = max(skewness[name], abs(shape.skewness or 0))
    return skewness


def _subtract_prediction(fit: Projection, outcome: Floats, *covariates: Floats) -> Floats:
    for covariate, centre, slope in zip(covariates, fit.centre, fit.slopes, strict=True):
        outcome = outcome - slope * (covariate - centre)
    return outcome


def _linearised_error(moments: ArmMoments, columns: Columns) -> Value:
    """Return a unit's influence on the metric's level, but for a constant factor."""
    means, numerator = moments.pooled.mean, residual(moments, columns.outcome, columns.covariates)
    mean = float(means[columns.outcome])
    if columns.denominator is None or not means[columns.denominator]:
        return apply(np.subtract, numerator, mean)
    denominator = residual(moments, columns.denominator, columns.covariates)
    return apply(np.subtract, numerator, apply(np.multiply, denominator, mean / float(means[columns.denominator])))


def _shape_of_totals(value: Value, block: Block) -> Shape:
    values = value.compute(block)
    rows = np.flatnonzero(is_known(values))
    return Shape.of(total_by_cluster(values.take(rows), cluster_index(block, rows)))
