"""Charts of a metric's change against control with its confidence band, by date or by days since exposure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import groupby

from liftsift.results import MetricInfo, TrendPoint
from liftsift.results.breakdowns import DaySinceExposure
from liftsift.tasks.publish.report.charts.geometry import TICK_STEPS, Interval, format_tick, interval_of, round_up
from liftsift.tasks.publish.report.charts.line_charts import format_day
from liftsift.tasks.publish.report.sections.scorecard import (
    ScorecardLine,
    Tone,
    format_effect,
    format_effect_interval,
    format_lift,
    format_lift_interval,
)

DayRow = TrendPoint | DaySinceExposure


@dataclass(frozen=True)
class TrendPanel:
    """One variant's trend. `lines` and `bands` are SVG point lists, one for each run of days that have an estimate."""

    variant: str
    tone: Tone
    latest: str
    lines: list[str]
    bands: list[str]
    tooltips: dict[float, str]
    """Each day's values, by its position."""


@dataclass(frozen=True)
class TrendChart:
    """A panel for each variant, all on the same axes. `zero` and the keys of `ticks` are percentages of the height."""

    metric: MetricInfo
    relative: bool
    first: date | int
    last: date | int
    zero: float
    ticks: dict[float, str]
    panels: list[TrendPanel]


@dataclass(frozen=True)
class _DayEstimate:
    day: int
    interval: Interval
    label: str


def trend_chart(lines: Sequence[ScorecardLine], rows: Sequence[DayRow]) -> TrendChart | None:
    """Return one metric's chart, or None if no variant has estimates on two days."""
    metric = lines[0].metric
    relative = all(line.row.lift_low is not None for line in lines if line.row.ci_low is not None)
    rows_by_variant = [[row for row in rows if row.variant == line.row.variant] for line in lines]
    series = [[_day_estimate(row, relative) for row in variant_rows] for variant_rows in rows_by_variant]
    without_gaps = [list(filter(None, estimates)) for estimates in series]
    drawable = [estimates for estimates in without_gaps if len(estimates) > 1]
    if not drawable:
        return None
    first_row, last_row = rows_by_variant[0][0], rows_by_variant[0][-1]
    first_day, last_day = _day_number(first_row), _day_number(last_row)
    lowest, highest = _value_range(drawable, by_date=isinstance(first_row, TrendPoint))
    step = round_up((highest - lowest) / 4, TICK_STEPS)
    low_tick, high_tick = math.floor(lowest / step), math.ceil(highest / step)

    def height(value: float) -> float:
        return round(100 * (high_tick - value / step) / (high_tick - low_tick), 1)

    def position(day: int) -> float:
        return round(100 * (day - first_day) / (last_day - first_day), 1)

    def svg_point(day: int, value: float) -> str:
        return f"{position(day)},{height(value)}"

    panels = []
    for line, estimates in zip(lines, series, strict=True):
        centres, bands = [], []
        for run in _split_at_missing_days(estimates):
            centres.append(" ".join(svg_point(estimate.day, estimate.interval.point) for estimate in run))
            lower = [svg_point(estimate.day, estimate.interval.low) for estimate in run]
            upper = [svg_point(estimate.day, estimate.interval.high) for estimate in reversed(run)]
            bands.append(" ".join(lower + upper))
        tooltips = {position(one.day): _describe(one, metric, relative) for one in estimates if one}
        panels.append(TrendPanel(line.row.variant, line.tone, line.change, centres, bands, tooltips))
    values = [tick * step for tick in range(low_tick, high_tick + 1)]
    ticks = {height(value): format_tick(value, None if relative else metric) for value in values}
    return TrendChart(metric, relative, _day(first_row), _day(last_row), height(0), ticks, panels)


def _value_range(series: list[list[_DayEstimate]], *, by_date: bool) -> tuple[float, float]:
    """Return the lowest and highest values to show, with zero between them.

    The quarter of the days with the fewest units may run off the chart, as their wide intervals would flatten the rest.
    Those are the first dates, or the last days since exposure.
    """
    values: list[float] = []
    for estimates in series:
        quarter = len(estimates) // 4
        for estimate in estimates[quarter:] if by_date else estimates[: len(estimates) - quarter]:
            values += [estimate.interval.low, estimate.interval.point, estimate.interval.high]
    return min(0, *values), max(0, *values)


def _split_at_missing_days(estimates: list[_DayEstimate | None]) -> list[list[_DayEstimate]]:
    return [list(filter(None, run)) for has_estimate, run in groupby(estimates, key=bool) if has_estimate]


def _describe(estimate: _DayEstimate, metric: MetricInfo, relative: bool) -> str:
    low, point, high = estimate.interval.low, estimate.interval.point, estimate.interval.high
    if relative:
        return f"{estimate.label}: {format_lift(point)} ({format_lift_interval(low, high)})"
    return f"{estimate.label}: {format_effect(point, metric)} ({format_effect_interval(low, high, metric)})"


def _day(row: DayRow) -> date | int:
    return row.date if isinstance(row, TrendPoint) else row.day


def _day_number(row: DayRow) -> int:
    return row.date.toordinal() if isinstance(row, TrendPoint) else row.day


def _day_estimate(row: DayRow, relative: bool) -> _DayEstimate | None:
    interval = interval_of(row, relative=relative)
    label = format_day(row.date) if isinstance(row, TrendPoint) else f"Day {row.day}"
    return _DayEstimate(_day_number(row), interval, label) if interval else None
