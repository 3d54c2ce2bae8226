"""An estimator, fitted again under each draw of a metric's `bootstrap`."""

from contextlib import suppress

import numpy as np

from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.treatment_effects import NotEstimableError
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.estimate.estimators import ESTIMATORS

FEWEST_FITTED = 0.99


def refits(aggregates: Aggregates, name: str, arm: int, estimator: str) -> Floats | None:
    """The effect and the tested difference, each by draw. None if there are no draws, or too many cannot be fitted."""
    method, draws, found = ESTIMATORS[estimator], aggregates.resamples.get(name, []), []
    for draw in draws:
        columns = draw.layout.metrics[name]
        if overall := method.overall(columns):
            with suppress(NotEstimableError):
                comparison = method.compare(draw.arms, arm, overall, columns)
                found.append((comparison.effect.value, comparison.difference.value))
    return np.array(found).T if len(found) > FEWEST_FITTED * len(draws) else None
