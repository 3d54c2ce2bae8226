"""Stage 4: effects and lifts, with their intervals, from moments alone."""

import logging
from dataclasses import dataclass

from liftsift.formatting import counted
from liftsift.results import BacktestPoint, Check, Sensitivity, TrendPoint, VarianceModel, WeightingInfo
from liftsift.results.breakdowns import DaySinceExposure, FunnelStep, Overall, Split
from liftsift.spec import Spec
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.estimate import weighting_summary as weighting
from liftsift.tasks.estimate.breakdowns import PartFitter
from liftsift.tasks.estimate.diluted_effect import overall
from liftsift.tasks.estimate.effect_rows import Fitted, Fitter
from liftsift.tasks.estimate.headline_estimates import Headlines, Pair
from liftsift.tasks.estimate.novelty_effect import novelty
from liftsift.tasks.estimate.variance_reduction import sensitivity
from liftsift.tasks.ingest import Dataset

__all__ = ["Fit", "Fitted", "Fitter", "Headlines", "Pair", "estimates_of", "fit"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fit:
    estimates: list[Fitted]
    headlines: Headlines
    trend: list[TrendPoint]
    sensitivity: list[Sensitivity]
    weighting: list[WeightingInfo]
    variance_models: list[VarianceModel]
    backtest: list[BacktestPoint]
    checks: list[Check]
    funnel_steps: list[FunnelStep]
    days_since_exposure: list[DaySinceExposure]
    splits: list[Split]
    overall: list[Overall]


def estimates_of(spec: Spec, aggregates: Aggregates, *, interim: bool) -> dict[tuple[str, int], list[Fitted]]:
    """Every estimator's, by metric and arm."""
    return {
        (name, arm): Fitter(spec, aggregates, summarised, interim).estimates(name, arm)
        for name, summarised in aggregates.metrics.items()
        for arm in range(1, len(aggregates.variants))
    }


def fit(dataset: Dataset, aggregates: Aggregates) -> Fit:
    spec, interim = dataset.spec, dataset.timeline.look == "interim"
    fitted = estimates_of(spec, aggregates, interim=interim)
    estimates = [each for own in fitted.values() for each in own]
    effects = [each.row for each in estimates]
    trend = [
        TrendPoint(date=day, **earlier.estimate(name, arm, row.estimator).row.model_dump())
        for (name, arm), row in zip(fitted, (row for row in effects if row.headline), strict=True)
        for day, then in aggregates.days.items()
        if name in then and (earlier := Fitter(spec, aggregates, then[name], interim))
    ]
    gains = [gain for own in fitted.values() for gain in sensitivity(dataset, own)]
    parts = PartFitter(spec, aggregates, interim)
    log.info("Fitted %s", counted(len(effects), "estimate"))
    return Fit(
        estimates=estimates,
        headlines=Headlines.of(aggregates.cross, {k: each.layout for k, each in aggregates.metrics.items()}, estimates),
        trend=trend,
        sensitivity=gains,
        weighting=weighting.advice(aggregates, effects, gains),
        variance_models=weighting.variance_models(aggregates),
        backtest=weighting.backtest_points(aggregates),
        checks=weighting.checks(spec, aggregates, effects, gains) + novelty(aggregates),
        funnel_steps=list(parts.funnel_steps()),
        days_since_exposure=list(parts.days()),
        splits=list(parts.splits()),
        overall=[overall(spec, aggregates, each) for each in estimates if spec.activation and each.row.headline],
    )
