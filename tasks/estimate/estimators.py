"""The estimators, from the simplest to the most refined. Each picks its columns out of the moments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.treatment_effects import Columns, Comparison, compare
from liftsift.stats.weighting.estimators import compare_by_strata, compare_by_unit
from liftsift.tasks.aggregate import MetricColumns


@dataclass(frozen=True)
class Estimator:
    """`overall` gives the columns of each arm's own mean, or None where the estimator does not apply to the metric."""

    overall: Callable[[MetricColumns], Columns | None]
    compare: Callable[[Sequence[Moments], int, Columns, MetricColumns], Comparison]


def _unweighted(arms: Sequence[Moments], arm: int, overall: Columns, columns: MetricColumns) -> Comparison:
    return compare(arms, arm, overall)


def _weighted(arms: Sequence[Moments], arm: int, overall: Columns, columns: MetricColumns) -> Comparison:
    weighted = columns.weighted
    assert weighted
    if weighted.units:
        return compare_by_unit(arms, arm, overall, weighted.units, weighted.scale)
    return compare_by_strata(arms, arm, overall, weighted.strata, weighted.scale)


ESTIMATORS = {
    "plain": Estimator(lambda columns: columns.plain, _unweighted),
    "stratified": Estimator(lambda columns: columns.stratified, _unweighted),
    "adjusted": Estimator(lambda columns: columns.adjusted, _unweighted),
    "weighted": Estimator(lambda columns: columns.weighted.overall if columns.weighted else None, _weighted),
}
