"""The estimators, from the simplest to the most refined. Each picks its columns out of the moments."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from liftsift.stats.effects import Columns, Comparison, NotEstimableError, compare
from liftsift.stats.moments import Moments
from liftsift.stats.weighting import compare_weighted
from liftsift.tasks.aggregate import MetricColumns


@dataclass(frozen=True)
class Estimator:
    """`overall` gives the columns of each arm's own mean, or None where the estimator does not apply to the metric."""

    overall: Callable[[MetricColumns], Columns | None]
    compare: Callable[[Sequence[Moments], int, Columns, MetricColumns], Comparison]


def _unweighted(arms: Sequence[Moments], arm: int, overall: Columns, columns: MetricColumns) -> Comparison:
    return compare(arms, arm, overall)


def _weighted(arms: Sequence[Moments], arm: int, overall: Columns, columns: MetricColumns) -> Comparison:
    if len(columns.strata) < 2:
        raise NotEstimableError("The pre-period does not split the units into two strata that are large enough.")
    return compare_weighted(arms, arm, overall, columns.strata)


ESTIMATORS = {
    "plain": Estimator(lambda columns: columns.plain, _unweighted),
    "adjusted": Estimator(lambda columns: columns.adjusted, _unweighted),
    "weighted": Estimator(lambda columns: columns.adjusted if columns.strata else None, _weighted),
}
