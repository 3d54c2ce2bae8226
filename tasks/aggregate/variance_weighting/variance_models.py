"""Models that predict a unit's daily mean and variance: in NumPy for the sample, and in SQL for every unit."""

from dataclasses import dataclass
from functools import partial, reduce
from typing import Protocol

import numpy as np
from sqlglot import exp

from liftsift.engine import in_threads, sql
from liftsift.spec.metrics import ModelName
from liftsift.stats.array_types import Floats
from liftsift.stats.variance_weighting.variance_models import LogLinear, Shrinkage, predict_out_of_sample
from liftsift.tasks.aggregate.metrics.pre_period import ACTIVE
from liftsift.tasks.aggregate.variance_weighting.pre_period_sample import Past, Trial

# A unit's own weight would be unbounded if its variance could be any smaller than this quantile of the others'.
FLOOR_QUANTILE = 0.05


class Model(Protocol):
    def backtest(self, trial: Trial) -> tuple[Floats, Floats]:
        """The later mean and variance of each unit, from its earlier days."""

    def in_sql(
        self, whole: Past, trial: Trial | None, index: int, features: list[exp.Expr]
    ) -> tuple[exp.Expr, exp.Expr]:
        """The mean and variance of each unit of `baseline`."""


@dataclass(frozen=True)
class OwnVariance:
    """A unit's own sample variance, as it is or shrunk. Units with no events share what such units went on to show."""

    shrunk: bool

    def backtest(self, trial: Trial) -> tuple[Floats, Floats]:
        past, (idle_mean, idle_variance) = trial.earlier, _of_inactive(trial.earlier, trial)
        variance = past.variance.copy()
        if self.shrunk:
            variance[past.varies] = _shrinkage(past).predict(past.variance[past.varies], past.active_days[past.varies])
        return np.where(past.active, past.mean, idle_mean), np.where(past.active, variance, idle_variance)

    def in_sql(
        self, whole: Past, trial: Trial | None, index: int, features: list[exp.Expr]
    ) -> tuple[exp.Expr, exp.Expr]:
        variance = sql(f"variance{index}::DOUBLE")
        if self.shrunk:
            fitted, days = _shrinkage(whole), sql(f"active{index} * {whole.days}")
            typical = sql("$a + $b * ln($days)", a=fitted.intercept, b=fitted.slope, days=days)
            trust = sql("$signal / ($signal + $noise / $days)", signal=fitted.signal, noise=fitted.noise, days=days)
            posterior = "exp($typical + $trust * (ln($own) - $typical) + (1 - $trust) * $signal / 2)"
            variance = sql(
                f"CASE WHEN $own > 0 THEN {posterior} ELSE 0 END",
                own=variance,
                typical=typical,
                trust=trust,
                signal=fitted.signal,
            )
        idle_mean, idle_variance = _of_inactive(whole, trial)
        either = f"CASE WHEN history{index} = {ACTIVE} THEN $own ELSE $idle END"
        return sql(either, own=sql(f"daily{index}::DOUBLE"), idle=idle_mean), sql(
            either, own=variance, idle=idle_variance
        )


class Learned:
    """Trained to predict the later part of the pre-period from the earlier, and judged on units it did not see."""

    def backtest(self, trial: Trial) -> tuple[Floats, Floats]:
        inputs, later = trial.earlier.features, trial.later
        mean, variance = in_threads(partial(predict_out_of_sample, inputs), (later.mean, later.variance))
        return mean, variance

    def in_sql(
        self, whole: Past, trial: Trial | None, index: int, features: list[exp.Expr]
    ) -> tuple[exp.Expr, exp.Expr]:
        assert trial, "the learned model is chosen only where there is a backtest"
        mean, variance = in_threads(
            partial(LogLinear.fit, trial.earlier.features), (trial.later.mean, trial.later.variance)
        )
        return _log_linear(mean, features), _log_linear(variance, features)


MODELS: dict[ModelName, Model] = {
    "sample": OwnVariance(shrunk=False),
    "shrunk": OwnVariance(shrunk=True),
    "learned": Learned(),
}


def floor_of(values: Floats) -> float:
    positive = values[values > 0]
    return float(np.quantile(positive, FLOOR_QUANTILE)) if len(positive) else 1.0


def _of_inactive(past: Past, trial: Trial | None) -> tuple[float, float]:
    if trial is None or not trial.later.varies[inactive := ~trial.earlier.active].any():
        return floor_of(past.mean), floor_of(past.variance)
    return float(trial.later.mean[inactive].mean()), float(trial.later.variance[inactive].mean())


def _shrinkage(past: Past) -> Shrinkage:
    return Shrinkage.fit(past.variance[past.varies], past.active_days[past.varies])


def _log_linear(model: LogLinear, features: list[exp.Expr]) -> exp.Expr:
    terms = [sql("$b * $x", b=float(b), x=x) for b, x in zip(model.slopes, features, strict=True) if b]
    score = reduce(lambda total, term: exp.Add(this=total, expression=term), terms, sql("$a", a=model.intercept))
    return sql("exp(least(greatest($score, $low), $high))", score=score, low=model.lowest, high=model.highest)
