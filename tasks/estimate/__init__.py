"""The estimation stage: computes effects and lifts, with confidence intervals, from the aggregated moments alone."""

import logging
from dataclasses import dataclass

from liftsift.formatting import pluralize
from liftsift.results import BacktestPoint, Check, Sensitivity, TrendPoint, VarianceModel, WeightingInfo
from liftsift.results.breakdowns import DaySinceExposure, FunnelStep, Overall, Split
from liftsift.spec import Spec
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.estimate import variance_weighting_summary
from liftsift.tasks.estimate.breakdowns import BreakdownFitter
from liftsift.tasks.estimate.diluted_effect import estimate_diluted_effect
from liftsift.tasks.estimate.effect_rows import EffectFitter, FittedEffect
from liftsift.tasks.estimate.headline_estimates import Headlines, MetricVariant
from liftsift.tasks.estimate.novelty_effect import check_novelty
from liftsift.tasks.estimate.variance_reduction_summary import measure_variance_reduction
from liftsift.tasks.ingest import Dataset

__all__ = ["EffectFitter", "Fit", "FittedEffect", "Headlines", "MetricVariant", "estimate_effects", "fit"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fit:
    """Everything that the estimation stage computes, before any correction for multiple comparisons."""

    estimates: list[FittedEffect]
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


def estimate_effects(spec: Spec, aggregates: Aggregates, *, interim: bool) -> dict[tuple[str, int], list[FittedEffect]]:
    """Estimate each metric's effect in each treatment arm with every estimator that applies, keyed by both."""
    return {
        (metric, arm): EffectFitter(spec, aggregates, moments, interim).estimate_all(metric, arm)
        for metric, moments in aggregates.metrics.items()
        for arm in range(1, len(aggregates.variants))
    }


def fit(dataset: Dataset, aggregates: Aggregates) -> Fit:
    """Estimate the effects, their daily trend, their breakdowns, and how much each estimator reduces variance."""
    spec, interim = dataset.spec, dataset.timeline.look == "interim"
    by_comparison = estimate_effects(spec, aggregates, interim=interim)
    estimates = [estimate for group in by_comparison.values() for estimate in group]
    headlines = [estimate for estimate in estimates if estimate.row.headline]
    effects = [estimate.row for estimate in estimates]
    reductions = [row for group in by_comparison.values() for row in measure_variance_reduction(dataset, group)]
    breakdowns = BreakdownFitter(spec, aggregates, interim)
    layouts = {metric: moments.layout for metric, moments in aggregates.metrics.items()}
    log.info("Fitted %s", pluralize(len(effects), "estimate"))
    return Fit(
        estimates=estimates,
        headlines=Headlines.from_estimates(aggregates.cross_products, layouts, estimates),
        trend=[point for headline in headlines for point in _daily_trend(spec, aggregates, headline, interim=interim)],
        sensitivity=reductions,
        weighting=variance_weighting_summary.recommend_weighting(aggregates, effects, reductions),
        variance_models=variance_weighting_summary.variance_model_rows(aggregates),
        backtest=variance_weighting_summary.backtest_points(aggregates),
        checks=variance_weighting_summary.check_estimators(spec, aggregates, effects, reductions)
        + check_novelty(aggregates),
        funnel_steps=list(breakdowns.funnel_steps()),
        days_since_exposure=list(breakdowns.days_since_exposure()),
        splits=list(breakdowns.splits()),
        overall=[estimate_diluted_effect(spec, aggregates, headline) for headline in headlines if spec.activation],
    )


def _daily_trend(spec: Spec, aggregates: Aggregates, headline: FittedEffect, *, interim: bool) -> list[TrendPoint]:
    """Repeat a headline estimate on the data as it stood at the end of each day."""
    metric, points = headline.row.metric, []
    for day, moments_by_metric in aggregates.metrics_by_day.items():
        if metric in moments_by_metric:
            fitter = EffectFitter(spec, aggregates, moments_by_metric[metric], interim)
            row = fitter.estimate(metric, headline.arm, headline.row.estimator).row
            points.append(TrendPoint(date=day, **row.model_dump()))
    return points
