"""Models that predict the mean and the variance of a unit's daily values from its history."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from liftsift.spec.metrics import ModelName
from liftsift.stats.array_types import Floats
from liftsift.stats.variance_weighting.variance_models import LogLinear, Shrinkage, predict_out_of_sample
from liftsift.tasks.aggregate.events.pre_period import History
from liftsift.tasks.aggregate.variance_weighting.pre_period_sample import SplitHistory

# A unit's own weight would be unbounded if its variance could be any smaller than this quantile of the others'.
FLOOR_QUANTILE = 0.05


class Predictor(Protocol):
    def predict(self, history: History) -> Floats:
        """Return a prediction for each of the history's profiles."""


@dataclass(frozen=True, eq=False)
class OwnHistory:
    """Predicts an active unit's own `mean` or `variance`, perhaps shrunk, and one value for the other units."""

    moment: str
    if_inactive: float
    shrinkage: Shrinkage | None = None

    def predict(self, history: History) -> Floats:
        own = np.where(history.is_active, getattr(history, self.moment), self.if_inactive)
        if self.shrinkage:
            varies = np.flatnonzero(history.variance > 0)
            own[varies] = self.shrinkage.predict(history.variance[varies], history.active_days[varies].astype(float))
        return own


@dataclass(frozen=True, eq=False)
class Learned:
    """Predicts by a log-linear model, which was trained on the later part of the pre-period from the earlier."""

    model: LogLinear

    @classmethod
    def fit(cls, split: SplitHistory, moment: str) -> "Learned":
        target = getattr(split.later, moment).take(split.later.profile)
        return cls(LogLinear.fit(split.earlier.features, target, split.earlier.profile))

    def predict(self, history: History) -> Floats:
        return self.model.predict(history.features)


def fit_own_history(history: History, split: SplitHistory | None, *, shrunk: bool) -> tuple[Predictor, Predictor]:
    """Return predictors of the mean and the variance. Inactive units get what such units went on to show, if known."""
    mean, variance = low_quantile(history.mean), low_quantile(history.variance)
    if split:
        later = split.later.profile.compress(~split.earlier.is_active.take(split.earlier.profile))
        if (variances := split.later.variance.take(later)).any():
            mean, variance = float(split.later.mean.take(later).mean()), float(variances.mean())
    varies = history.variance > 0
    shrinkage = Shrinkage.fit(history.variance[varies], history.active_days[varies].astype(float)) if shrunk else None
    return OwnHistory("mean", mean), OwnHistory("variance", variance, shrinkage)


def predict_later_days(model: ModelName, split: SplitHistory) -> list[Floats]:
    """Predict each sampled unit's later mean and variance from its earlier days.

    The learned model is cross-fitted, so that no unit is predicted by a model that was trained on it.
    """
    earlier, later = split.earlier, split.later
    if model == "learned":
        features, targets = earlier.features, (later.mean, later.variance)
        return [predict_out_of_sample(features, target.take(later.profile), earlier.profile) for target in targets]
    predictors = fit_own_history(earlier, split, shrunk=model == "shrunk")
    return [predictor.predict(earlier).take(earlier.profile) for predictor in predictors]


def low_quantile(values: Floats) -> float:
    """Return a low quantile of the positive values, or 1 if there are none."""
    positive = values[values > 0]
    return float(np.quantile(positive, FLOOR_QUANTILE)) if len(positive) else 1.0
