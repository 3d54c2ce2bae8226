"""Backtests every variance model and number of strata within the pre-period, and chooses among them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import get_args

import numpy as np

from liftsift.spec import Metric
from liftsift.spec.metrics import ModelName
from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.accumulators.group_moments import GroupMoments
from liftsift.stats.variance_weighting.backtest import (
    WeightingGain,
    gain_by_strata,
    gain_by_unit,
    merge_small_strata,
    quantile_ranks,
)
from liftsift.stats.variance_weighting.variance_models import Accuracy, score_predictions
from liftsift.tasks.aggregate.events.pre_period import ACTIVE, History
from liftsift.tasks.aggregate.variance_weighting.pre_period_sample import MIN_UNITS_PER_CELL, SplitHistory
from liftsift.tasks.aggregate.variance_weighting.variance_models import low_quantile, predict_later_days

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


def run_backtest(
    split: SplitHistory, metric: Metric, covariates_of: Callable[[History], list[Floats]], max_strata: int
) -> Backtest | None:
    """Try each way of weighting, or return None if the metric does not vary in the later days or has a mean of zero.

    `covariates_of` gives each unit's covariates from a history. The first is the metric itself.
    """
    earlier, later = split.earlier, split.later
    counted = np.flatnonzero(later.is_active.take(later.profile)) if metric.drops_missing else slice(None)
    outcome, later_variance = covariates_of(later)[0][counted], later.variance.take(later.profile)
    state, covariates = earlier.state.take(earlier.profile), [values[counted] for values in covariates_of(earlier)]
    active, inactive = np.flatnonzero(state[counted] == ACTIVE), np.flatnonzero(state[counted] != ACTIVE)
    if not (np.ptp(outcome) and outcome.mean() and len(active) and np.ptp(later_variance)):
        return None
    unweighted = gain_by_strata(
        GroupMoments.of([outcome, *covariates], np.zeros(len(outcome), dtype=np.int64)), "relative"
    )
    predictions = {model: predict_later_days(model, split) for model in get_args(ModelName)}
    accuracies = {model: score_predictions(variance, later_variance) for model, (_, variance) in predictions.items()}
    values = np.array([outcome, *covariates, predictions["learned"][0][counted]] if metric.adjust else [outcome])

    gains: dict[Choice, WeightingGain] = {}
    if metric.weights == "unit":
        for model, (mean, variance) in predictions.items():
            weights = (mean if metric.scale == "relative" else 1) / np.maximum(
                variance, low_quantile(variance[state == ACTIVE])
            )
            gains[model, None] = gain_by_unit(
                outcome, values[1:].T, weights[counted], metric.scale, adjust=metric.adjust
            )
    else:
        # New and dormant units are in the same two strata under every choice.
        inactive_strata = GroupMoments.of(list(values[:, inactive]), state[counted][inactive].astype(np.int64))
        active_values, max_strata = (
            list(values[:, active]),
            max(min(max_strata, len(active) // (2 * MIN_UNITS_PER_CELL)), 1),
        )
        counts = sorted({*(count for count in STRATA if count <= max_strata), metric.strata or 1})
        for model, (_, variance) in predictions.items():
            for count in counts:
                ranks = ACTIVE + quantile_ranks(variance[counted][active], count)
                strata = inactive_strata.merge(GroupMoments.of(active_values, ranks))
                merged = merge_small_strata(strata.count[:, None].astype(np.int64), 2 * MIN_UNITS_PER_CELL)
                gains[model, count] = gain_by_strata(strata.pool(np.arange(len(merged)), merged), metric.scale)
    return Backtest(later.days, accuracies, unweighted, gains, _choose_simplest(gains, metric))


def _choose_simplest(gains: dict[Choice, WeightingGain], metric: Metric) -> Choice:
    """Return the choice with the fewest strata, of the allowed ones that are nearly as good as the best."""
    remaining = {
        (model, count): 1 - gain.variance_removed
        for (model, count), gain in gains.items()
        if metric.variance_model in (None, model) and metric.strata in (None, count)
    }
    good = [choice for choice, variance in remaining.items() if variance <= TOLERANCE * min(remaining.values())]
    return min(good, key=lambda choice: choice[1] or 0)
