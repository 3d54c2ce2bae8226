"""The registry of estimators: unadjusted, post-stratified, CUPED and variance-weighted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.treatment_effects import Columns, Comparison, compare
from liftsift.stats.variance_weighting.estimators import compare_by_strata, compare_by_unit
from liftsift.tasks.aggregate import MetricColumns


@dataclass(frozen=True)
class Estimator:
    """A way to estimate a treatment effect from each arm's moments.

    `mean_columns` picks the columns that give an arm's mean, or returns None if the estimator does not apply to the
    metric. `compare` takes the arms' moments, the treatment's index, those columns and all the metric's columns.
    """

    mean_columns: Callable[[MetricColumns], Columns | None]
    compare: Callable[[Sequence[Moments], int, Columns, MetricColumns], Comparison]


def _compare_unweighted(arms: Sequence[Moments], arm: int, mean_columns: Columns, _: MetricColumns) -> Comparison:
    return compare(arms, arm, mean_columns)


def _compare_weighted(arms: Sequence[Moments], arm: int, mean_columns: Columns, columns: MetricColumns) -> Comparison:
    weighted = columns.weighted
    assert weighted
    if weighted.units:
        return compare_by_unit(arms, arm, mean_columns, weighted.units, weighted.scale)
    return compare_by_strata(arms, arm, mean_columns, weighted.strata, weighted.scale)


# Simplest first: a metric whose estimator cannot be used falls back to an earlier one.
ESTIMATORS = {
    "plain": Estimator(lambda columns: columns.plain, _compare_unweighted),
    "stratified": Estimator(lambda columns: columns.stratified, _compare_unweighted),
    "adjusted": Estimator(lambda columns: columns.adjusted, _compare_unweighted),
    "weighted": Estimator(lambda columns: columns.weighted.overall if columns.weighted else None, _compare_weighted),
}
