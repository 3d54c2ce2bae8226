"""Refits an estimator on each bootstrap resample, for the metrics that set `bootstrap`."""

from contextlib import suppress

import numpy as np

from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.treatment_effects import NotEstimableError
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.estimate.estimators import ESTIMATORS

MIN_SUCCESS_RATE = 0.99


def bootstrap_estimates(aggregates: Aggregates, metric: str, arm: int, estimator_name: str) -> Floats | None:
    """Return the bootstrap draws of the effect (first row) and of the tested difference (second row).

    Return None if the metric has no resamples, or if the estimator fails on too many of them.
    """
    estimator, resamples = ESTIMATORS[estimator_name], aggregates.resamples.get(metric, [])
    draws = []
    for resample in resamples:
        columns = resample.layout.metrics[metric]
        if mean_columns := estimator.mean_columns(columns):
            with suppress(NotEstimableError):
                comparison = estimator.compare(resample.arms, arm, mean_columns, columns)
                draws.append((comparison.effect.value, comparison.difference.value))
    return np.array(draws).T if len(draws) > MIN_SUCCESS_RATE * len(resamples) else None
