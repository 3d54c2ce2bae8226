"""Backtests every variance model and number of strata within the pre-period, and chooses among them."""

from dataclasses import dataclass

import numpy as np

from liftsift.engine import in_threads
from liftsift.spec import Metric
from liftsift.spec.metrics import ModelName
from liftsift.stats.variance_weighting.backtest import (
    WeightingGain,
    gain_by_strata,
    gain_by_unit,
    merge_small_strata,
    quantile_ranks,
)
from liftsift.stats.variance_weighting.variance_models import Accuracy, score_predictions
from liftsift.tasks.aggregate.metrics.pre_period import ACTIVE
from liftsift.tasks.aggregate.variance_weighting.pre_period_sample import Trial
from liftsift.tasks.aggregate.variance_weighting.variance_models import MODELS, floor_of
from liftsift.tasks.aggregate.variance_weighting.variance_strata import SMALLEST_CELL

STRATA = (1, 2, 3, 5, 10, 20, 40)
# A simpler choice wins unless it leaves this much more variance than the best.
TOLERANCE = 1.02

Choice = tuple[ModelName, int | None]


@dataclass(frozen=True)
class Backtest:
    """The results of trying each variance model within the pre-period, and the `choice` among them.

    `gains` is by model and number of quantile strata, which is None for weights by unit.
    """

    days: int
    accuracies: dict[ModelName, Accuracy]
    unweighted: WeightingGain
    gains: dict[Choice, WeightingGain]
    choice: Choice


def backtest(trial: Trial, metric: Metric, most_strata: int) -> Backtest | None:
    """None if the metric does not vary in the later part, or has a mean of zero there."""
    earlier = trial.earlier
    counted = trial.later.active if metric.drops_missing else np.ones(len(earlier.state), dtype=bool)
    outcome, active = trial.later.covariates[counted, 0], earlier.active[counted]
    if not (np.ptp(outcome) and outcome.mean() and active.any() and np.ptp(trial.later.variance)):
        return None
    most = max(min(most_strata, active.sum() // (2 * SMALLEST_CELL)), 1)
    counts = sorted({*(count for count in STRATA if count <= most), metric.strata or 1})
    unweighted = gain_by_strata(
        outcome, earlier.covariates[counted], np.zeros(len(outcome), dtype=np.int64), "relative"
    )

    predictions = {name: model.backtest(trial) for name, model in MODELS.items()}
    accuracies = {
        name: score_predictions(variance, trial.later.variance) for name, (_, variance) in predictions.items()
    }
    covariates = np.column_stack([earlier.covariates, predictions["learned"][0]])[counted]
    covariates = covariates if metric.adjust else covariates[:, :0]

    def gain(choice: Choice) -> WeightingGain:
        (mean, variance), count = predictions[choice[0]], choice[1]
        if count is None:
            floored = np.maximum(variance, floor_of(variance[earlier.active]))
            weights = (mean if metric.scale == "relative" else 1) / floored
            return gain_by_unit(outcome, covariates, weights[counted], metric.scale, adjust=metric.adjust)
        rank = earlier.state[counted].astype(np.int64)
        rank[active] = ACTIVE + quantile_ranks(variance[counted][active], count)
        stratum = merge_small_strata(np.bincount(rank)[:, None], 2 * SMALLEST_CELL)[rank]
        return gain_by_strata(outcome, covariates, stratum, metric.scale)

    choices: list[Choice] = [(name, n) for name in MODELS for n in ([None] if metric.weights == "unit" else counts)]
    gains = dict(zip(choices, in_threads(gain, choices), strict=True))
    return Backtest(trial.later.days, accuracies, unweighted, gains, _simplest_good(gains, metric))


def _simplest_good(gains: dict[Choice, WeightingGain], metric: Metric) -> Choice:
    left = {
        (model, count): 1 - gain.variance_removed
        for (model, count), gain in gains.items()
        if metric.variance_model in (None, model) and metric.strata in (None, count)
    }
    good = [choice for choice, variance in left.items() if variance <= TOLERANCE * min(left.values())]
    return min(good, key=lambda choice: choice[1] or 0)
