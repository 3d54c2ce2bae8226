"""A metric's parts, drawn: a funnel's steps, a split's levels, and the effect on all exposed units."""

from collections.abc import Sequence
from dataclasses import dataclass

from liftsift.formatting import format_percent
from liftsift.results import MetricInfo, Results
from liftsift.results.breakdowns import BreakdownRow, Split
from liftsift.tasks.decide.metric_status import orient_to_better
from liftsift.tasks.publish.report.charts.geometry import Bar, Span
from liftsift.tasks.publish.report.sections.scorecard import NOTHING, Tone, difference, effect_interval, lift_interval


@dataclass(frozen=True)
class Line:
    row: BreakdownRow
    metric: MetricInfo
    change: str
    interval: str
    tone: Tone
    bar: Bar | None


@dataclass(frozen=True)
class Table:
    """Its lines share a scale, which has `zero` at that percentage of its width."""

    title: str
    lines: list[Line]
    zero: float


def by_variant(results: Results, rows: Sequence[BreakdownRow], *, relative: bool = True) -> list[Table]:
    own = {each.variant: [row for row in rows if row.variant == each.variant] for each in results.decisions}
    return [_table(results, variant, each, relative=relative) for variant, each in own.items() if each]


def _table(results: Results, title: str, rows: list[BreakdownRow], *, relative: bool) -> Table:
    metrics, ends = {each.metric: each for each in results.metrics}, [_ends(row, relative=relative) for row in rows]
    span, lines = Span.around([each for each in ends if each], [0]), []
    for row, own in zip(rows, ends, strict=True):
        metric, tone = metrics[row.metric], _tone(row, metrics[row.metric])
        change, interval = difference(row.effect, metric), effect_interval(row.ci_low, row.ci_high, metric)
        if relative:
            change = NOTHING if row.lift is None else format_percent(row.lift, signed=True)
            interval = lift_interval(row.lift_low, row.lift_high)
        lines.append(Line(row, metric, change, interval, tone, span.bar(*own) if own else None))
    return Table(title, lines, span.place(0))


def _ends(row: BreakdownRow, *, relative: bool) -> tuple[float, float, float] | None:
    low, point, high = (row.lift_low, row.lift, row.lift_high) if relative else (row.ci_low, row.effect, row.ci_high)
    return None if low is None or point is None or high is None else (low, point, high)


def _tone(row: BreakdownRow, metric: MetricInfo) -> Tone:
    """Only a split's levels are tested together, so only they can be called good or bad."""
    if not (isinstance(row, Split) and row.significant):
        return "neutral"
    return "good" if orient_to_better(row.effect or 0, metric.better) > 0 else "bad"
