"""Compare a metric's estimators by their variance reduction, and advise on variance weighting."""

from dataclasses import dataclass
from statistics import fmean

from liftsift.results import Effect, MetricInfo, Sensitivity, WeightingInfo
from liftsift.tasks.publish.report.labels import NO_VALUE
from liftsift.tasks.publish.report.sections.scorecard import format_effect, format_lift

MIN_NOTABLE_REDUCTION = 0.02


@dataclass(frozen=True)
class EstimatorSummary:
    """One estimator's precision, averaged over the variants. `changes` has its estimate for each variant."""

    estimator: str
    headline: bool
    changes: list[str]
    variance_reduction: float
    equivalent_traffic: str
    """The extra units, and days, that the unadjusted estimate would need to be as precise."""


@dataclass(frozen=True)
class EstimatorComparison:
    estimators: list[EstimatorSummary]
    advice: str | None


def compare_estimators(
    metric: MetricInfo, rows: list[Sensitivity], effects: list[Effect], weighting: WeightingInfo | None
) -> EstimatorComparison | None:
    """Return the comparison, or None if no estimator reduces variance notably and variance weighting is not in use."""
    summaries = [_summarise(name, metric, rows, effects) for name in dict.fromkeys(row.estimator for row in rows)]
    uses_weighting = any(summary.headline and summary.estimator == "weighted" for summary in summaries)
    if not (uses_weighting or any(summary.variance_reduction >= MIN_NOTABLE_REDUCTION for summary in summaries)):
        return None
    return EstimatorComparison(summaries, _weighting_advice(weighting, uses_weighting) if weighting else None)


def _summarise(estimator: str, metric: MetricInfo, rows: list[Sensitivity], effects: list[Effect]) -> EstimatorSummary:
    rows = [row for row in rows if row.estimator == estimator]
    effects = [row for row in effects if row.estimator == estimator]
    reduction = fmean(row.variance_removed for row in rows)
    return EstimatorSummary(
        estimator=estimator,
        headline=any(row.headline for row in effects),
        changes=[format_effect(row.effect, metric) if row.lift is None else format_lift(row.lift) for row in effects],
        variance_reduction=reduction,
        equivalent_traffic=_equivalent_traffic(rows) if reduction >= MIN_NOTABLE_REDUCTION else NO_VALUE,
    )


def _equivalent_traffic(rows: list[Sensitivity]) -> str:
    rounded_units = float(f"{fmean(row.worth_units for row in rows):.2g}")
    days = round(fmean(row.worth_days or 0 for row in rows))
    return f"{rounded_units:,.0f} units or {days:,} days" if days > 1 else f"{rounded_units:,.0f} units"


def _weighting_advice(weighting: WeightingInfo, in_use: bool) -> str:
    if weighting.recommended and not in_use:
        return f"{weighting.why} Set `estimator: weighted` before your next experiment."
    if in_use and not weighting.recommended:
        return f"{weighting.why} Leave out `estimator: weighted` in your next experiment."
    return weighting.why
