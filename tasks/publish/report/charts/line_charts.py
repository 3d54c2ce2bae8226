"""Charts with a line for each variant. The lines differ by their dashes, since colour is kept for good and bad."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date

from liftsift.formatting import format_exact, format_percent, with_unit
from liftsift.results import Bin, MetricInfo, TrendPoint
from liftsift.tasks.publish.report.charts.geometry import TICK_STEPS, round_up
from liftsift.tasks.publish.report.sections.scorecard import format_mean

MAX_VARIANTS = 8


@dataclass(frozen=True)
class Shade:
    """A shaded stretch of the x axis."""

    left: float
    width: float


@dataclass(frozen=True)
class LineChart:
    """A chart whose positions are all percentages of its width or height."""

    title: str
    ticks: dict[float, str]
    """The y axis's labels, by position."""
    labels: dict[float, str]
    """The x axis's labels, by position."""
    lines: dict[str, str]
    """An SVG point list for each variant."""
    shades: list[Shade] = field(default_factory=list)
    note: str = ""
    tooltips: dict[float, str] = field(default_factory=dict)
    """For a chart by day: each day's values, by its position."""


def plot_lines(
    series: Mapping[str, Sequence[tuple[float, float]]], format_tick: Callable[[float], str], *, min_step: float = 0
) -> tuple[dict[float, str], dict[str, str]]:
    """Return a chart's `ticks` and `lines`, from each variant's (x position, value) points.

    `min_step` is the least distance between ticks. If it is given, the y axis also includes zero.
    """
    values = [value for points in series.values() for _, value in points]
    if min_step:
        values.append(0)
    step = max(round_up((max(values) - min(values)) / 3 or abs(values[0]) or 1, TICK_STEPS), min_step)
    low_tick = math.floor(min(values) / step)
    high_tick = max(math.ceil(max(values) / step), low_tick + 1)

    def height(value: float) -> float:
        return round(100 * (high_tick - value / step) / (high_tick - low_tick), 1)

    ticks = {height(tick * step): format_tick(tick * step) for tick in range(low_tick, high_tick + 1)}
    variants = list(series)[:MAX_VARIANTS]
    return ticks, {variant: " ".join(f"{x:.1f},{height(y)}" for x, y in series[variant]) for variant in variants}


def describe_days(
    series: Mapping[str, Sequence[tuple[float, float]]],
    days: Mapping[float, date],
    format_value: Callable[[float], str],
) -> dict[float, str]:
    """Return a chart's `tooltips`, from each variant's points and the day at each x position."""
    values: dict[float, list[str]] = {}
    for variant in list(series)[:MAX_VARIANTS]:
        for x, value in series[variant]:
            values.setdefault(x, []).append(f"{variant} {format_value(value)}")
    return {round(x, 1): f"{format_day(days[x])}: {', '.join(texts)}" for x, texts in values.items()}


def format_day(day: date, *, year: bool = False) -> str:
    """Return text such as "4 Mar", or "4 Mar 2026" with the year."""
    text = f"{day.day} {day:%b}"
    return f"{text} {day.year}" if year else text


def cumulative_means_chart(metric: MetricInfo, control: str, points: Sequence[TrendPoint]) -> LineChart | None:
    """Chart each variant's mean up to each day. Control's line comes from its comparison with the first treatment."""
    points = [point for point in points if point.mean_control is not None and point.mean_treatment is not None]
    days = sorted({point.date for point in points})
    if len(days) < 2:
        return None
    series: dict[str, list[tuple[float, float]]] = {control: []}
    positions = {day: 100 * (day - days[0]) / (days[-1] - days[0]) for day in days}
    for point in points:
        x = positions[point.date]
        if point.variant == points[0].variant:
            series[control].append((x, point.mean_control or 0))
        series.setdefault(point.variant, []).append((x, point.mean_treatment or 0))
    multiplier, unit = (100, "%") if metric.proportion else (1, metric.short_unit)
    ticks, lines = plot_lines(series, lambda value: with_unit(format_exact(multiplier * value), unit))
    value = f"Value per {metric.per}" if metric.per and not metric.proportion else "Value"
    labels = {0.0: format_day(days[0]), 100.0: format_day(days[-1], year=True)}
    tooltips = describe_days(series, {x: day for day, x in positions.items()}, lambda mean: format_mean(mean, metric))
    return LineChart(f"{value}, from all data up to each day", ticks, labels, lines, tooltips=tooltips)


def distribution_chart(metric: MetricInfo, bins: Sequence[Bin]) -> LineChart | None:
    """Chart each variant's histogram. A bin of zeros would dwarf the others, so it is described in a note instead."""
    zero_bins = [row for row in bins if row.low == row.high]
    drawn_bins = [row for row in bins if row.low != row.high]
    indexes = {edges: index for index, edges in enumerate(dict.fromkeys((row.low, row.high) for row in drawn_bins))}
    if len(indexes) < 2:
        return None
    series: dict[str, list[tuple[float, float]]] = {}
    for row in drawn_bins:
        index = indexes[row.low, row.high]
        left, right = 100 * index / len(indexes), 100 * (index + 1) / len(indexes)
        series.setdefault(row.variant, []).extend([(left, row.share), (right, row.share)])
    ticks, lines = plot_lines(series, lambda proportion: f"{format_exact(100 * proportion)}%", min_step=1e-9)
    edges = [(100 * index / len(indexes), low) for (low, _), index in indexes.items() if low is not None]
    labels = {
        round(x, 1): with_unit(format_exact(low), metric.short_unit) for x, low in edges[:: math.ceil(len(edges) / 4)]
    }
    notes = []
    if zero_bins:
        zeros = ", ".join(f"{format_percent(row.share)} in {row.variant}" for row in zero_bins[:MAX_VARIANTS])
        notes.append(f"Values of zero are not drawn: {zeros}.")
    if drawn_bins[-1].high is None:
        notes.append("The last bin includes all larger values.")
    return LineChart("Distribution", ticks, labels, lines, note=" ".join(notes))
