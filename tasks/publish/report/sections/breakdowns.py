"""Build the tables that break a metric down: by funnel step, by a column's levels, or over all exposed units."""

from collections.abc import Sequence
from dataclasses import dataclass

from liftsift.results import MetricInfo, Results
from liftsift.results.breakdowns import BreakdownRow, Split
from liftsift.tasks.decide.metric_status import orient_to_better
from liftsift.tasks.publish.report.charts.geometry import IntervalBar, Scale, interval_of
from liftsift.tasks.publish.report.sections.scorecard import (
    Tone,
    format_effect,
    format_effect_interval,
    format_lift,
    format_lift_interval,
)


@dataclass(frozen=True)
class BreakdownLine:
    row: BreakdownRow
    metric: MetricInfo
    change: str
    interval: str
    tone: Tone
    bar: IntervalBar | None


@dataclass(frozen=True)
class BreakdownTable:
    """One variant's lines. Their bars are on one scale, which has zero at `zero` and the labels `ticks`."""

    variant: str
    lines: list[BreakdownLine]
    zero: float
    ticks: dict[float, str]


def breakdown_tables(results: Results, rows: Sequence[BreakdownRow], *, relative: bool = True) -> list[BreakdownTable]:
    """Return a table for each variant that has rows. It shows lifts if `relative`, and otherwise absolute effects."""
    tables = []
    for decision in results.decisions:
        if variant_rows := [row for row in rows if row.variant == decision.variant]:
            tables.append(_build_table(results, decision.variant, variant_rows, relative=relative))
    return tables


def _build_table(results: Results, variant: str, rows: list[BreakdownRow], *, relative: bool) -> BreakdownTable:
    metrics = {metric.metric: metric for metric in results.metrics}
    intervals = [interval_of(row, relative=relative) for row in rows]
    scale = Scale.around([interval for interval in intervals if interval], [0])
    lines = []
    for row, interval in zip(rows, intervals, strict=True):
        metric = metrics[row.metric]
        if relative:
            change, bounds = format_lift(row.lift), format_lift_interval(row.lift_low, row.lift_high)
        else:
            change, bounds = format_effect(row.effect, metric), format_effect_interval(row.ci_low, row.ci_high, metric)
        bar = scale.bar(interval) if interval else None
        tone = "neutral" if variant in results.withheld_variants else _tone(row, metric)
        lines.append(BreakdownLine(row, metric, change, bounds, tone, bar))
    return BreakdownTable(variant, lines, scale.zero, scale.ticks(None if relative else lines[0].metric))


def _tone(row: BreakdownRow, metric: MetricInfo) -> Tone:
    # Only a split's levels are corrected for multiple testing, so only they can be called good or bad.
    if not (isinstance(row, Split) and row.significant):
        return "neutral"
    return "good" if orient_to_better(row.effect or 0, metric.better) > 0 else "bad"
