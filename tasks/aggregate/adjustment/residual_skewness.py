"""Computes a metric's residuals after regression adjustment, and their skewness."""

import numpy as np
from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.stats.estimation.robust_ols import Projection
from liftsift.stats.estimation.treatment_effects import Columns
from liftsift.stats.testing.skewed_metrics import are_uneven
from liftsift.tasks.aggregate.column_summaries import shapes_of
from liftsift.tasks.aggregate.metric_summaries import Summary
from liftsift.tasks.aggregate.moments.from_unit_batches import ArmMoments
from liftsift.tasks.ingest import Dataset


def residual(summarised: ArmMoments, column: int, covariates: tuple[int, ...]) -> exp.Expr:
    """A column less what its covariates predict. One prediction serves all arms, so no effect is changed."""
    values, places = list(summarised.layout.values), [value for _, value in summarised.layout.columns]
    fit = Projection.of(summarised.pooled, column, np.array(covariates, dtype=np.int64))
    value = values[places[column]].copy()
    for covariate, centre, slope in zip(covariates, fit.centre, fit.slopes, strict=True):
        part = sql("$slope * ($x - $centre)", slope=float(slope), x=values[places[covariate]], centre=float(centre))
        value = exp.Sub(this=value, expression=part)
    return value


def skewness(
    engine: Engine, dataset: Dataset, metrics: dict[str, ArmMoments], summaries: dict[str, Summary]
) -> dict[str, float]:
    """For each metric, the greatest absolute skewness of what its estimators average, over all arms together.

    Residuals, a ratio's errors and clusters' totals can be skewed where the values are not. They take another scan,
    which only arms of unequal size need.
    """
    clustered, errors = bool(dataset.cohort.clusters), {}
    for name, summarised in metrics.items():
        own = summarised.layout.metrics[name]
        sizes = [size for arm in summarised.arms if (size := arm.clusters(own.plain.outcome))]
        if not sizes or not (summarised.is_phased or are_uneven(sizes) or are_uneven(list(dataset.shares.values()))):
            continue
        for columns in filter(None, (own.plain, own.stratified, own.adjusted)):
            if clustered or columns.covariates or columns.denominator is not None:
                errors[name, columns] = sql("sum($x)" if clustered else "$x", x=_error(summarised, columns))
    found = {name: abs(summaries[name].skewness or 0) for name in metrics}
    for (name, _), shape in shapes_of(engine, "final", errors, by="cluster_number" if clustered else None).items():
        found[name] = max(found[name], abs(shape.skewness or 0))
    return found


def _error(summarised: ArmMoments, columns: Columns) -> exp.Expr:
    """A unit's influence on the metric's level, but for a constant factor."""
    means, top = summarised.pooled.mean, residual(summarised, columns.outcome, columns.covariates)
    mean = float(means[columns.outcome])
    if columns.denominator is None or not means[columns.denominator]:
        return sql("$y - $mean", y=top, mean=mean)
    bottom = residual(summarised, columns.denominator, columns.covariates)
    return sql("$y - $ratio * $d", y=top, ratio=mean / float(means[columns.denominator]), d=bottom)
