"""Stage 4: effects and lifts, with their intervals, from moments alone."""

import logging
from dataclasses import dataclass

from liftsift.formats import counted
from liftsift.results import BacktestPoint, Check, Effect, Sensitivity, TrendPoint, VarianceModel, WeightingInfo
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.fit import weighting
from liftsift.tasks.fit.family import Family, family_of
from liftsift.tasks.fit.rows import Fitter
from liftsift.tasks.fit.sensitivity import sensitivity
from liftsift.tasks.ingest import Dataset

__all__ = ["Family", "Fit", "fit"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fit:
    effects: list[Effect]
    family: Family
    trend: list[TrendPoint]
    sensitivity: list[Sensitivity]
    weighting: list[WeightingInfo]
    variance_models: list[VarianceModel]
    backtest: list[BacktestPoint]
    checks: list[Check]


def fit(dataset: Dataset, aggregates: Aggregates) -> Fit:
    spec, interim = dataset.spec, dataset.timeline.look == "interim"
    pairs = [(name, arm) for name in spec.metrics for arm in range(1, len(aggregates.variants))]
    fitted = {
        (name, arm): Fitter(spec, aggregates, aggregates.metrics[name], interim).estimates(name, arm)
        for name, arm in pairs
    }
    rows = {pair: [each.row for each in estimates] for pair, estimates in fitted.items()}
    effects = [row for each in rows.values() for row in each]
    headlines = [row for row in effects if row.headline]
    trend = [
        TrendPoint(date=day, **Fitter(spec, aggregates, then[name], interim).row(name, arm, row.estimator).model_dump())
        for (name, arm), row in zip(pairs, headlines, strict=True)
        for day, then in aggregates.days.items()
        if name in then
    ]
    gains = [gain for (_, arm), each in rows.items() for gain in sensitivity(dataset, aggregates, arm, each)]
    log.info("Fitted %s", counted(len(effects), "estimate"))
    return Fit(
        effects=effects,
        family=family_of(aggregates, [each for estimates in fitted.values() for each in estimates]),
        trend=trend,
        sensitivity=gains,
        weighting=weighting.advice(aggregates, effects, gains),
        variance_models=weighting.variance_models(aggregates),
        backtest=weighting.backtest_points(aggregates),
        checks=weighting.checks(spec, aggregates, effects, gains),
    )
