"""Charts with a line for each variant. The lines differ by their dashes, since colour means good or bad."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date

from liftsift.formatting import format_exact, format_percent, with_unit
from liftsift.results import Bin, MetricInfo, TrendPoint
from liftsift.tasks.publish.report.charts.geometry import TICK_STEPS, round_up

MOST_VARIANTS = 8


@dataclass(frozen=True)
class Chart:
    """`lines` are SVG point lists by variant. `shades` are left edges and widths. `labels` go under their places."""

    title: str
    ticks: dict[float, str]
    labels: dict[float, str]
    lines: dict[str, str]
    shades: list[tuple[float, float]] = field(default_factory=list)
    note: str = ""


def plotted(
    series: Mapping[str, Sequence[tuple[float, float]]], label: Callable[[float], str], *, least_step: float = 0
) -> tuple[dict[float, str], dict[str, str]]:
    """The ticks and lines, for points whose places are percentages. With a `least_step`, the scale starts at zero."""
    values = [value for points in series.values() for _, value in points] + [0] * bool(least_step)
    step = max(round_up((max(values) - min(values)) / 3 or abs(values[0]) or 1, TICK_STEPS), least_step)
    low = math.floor(min(values) / step)
    high = max(math.ceil(max(values) / step), low + 1)

    def height(value: float) -> float:
        return round(100 * (high - value / step) / (high - low), 1)

    lines = {name: " ".join(f"{x:.1f},{height(y)}" for x, y in points) for name, points in series.items()}
    return {height(k * step): label(k * step) for k in range(low, high + 1)}, dict(list(lines.items())[:MOST_VARIANTS])


def day_text(day: date, *, year: bool = False) -> str:
    return f"{day.day} {day:%b}{f' {day.year}' * year}"


def values_over_time(metric: MetricInfo, control: str, points: Sequence[TrendPoint]) -> Chart | None:
    """Control's line is the one that the first variant was compared with."""
    known = [each for each in points if each.mean_control is not None and each.mean_treatment is not None]
    days = sorted({each.date for each in known})
    if len(days) < 2:
        return None
    series: dict[str, list[tuple[float, float]]] = {control: []}
    for each in known:
        place = 100 * (each.date - days[0]) / (days[-1] - days[0])
        series[control] += [(place, each.mean_control or 0)] * (each.variant == known[0].variant)
        series.setdefault(each.variant, []).append((place, each.mean_treatment or 0))
    scale, unit = (100, "%") if metric.proportion else (1, metric.short_unit)
    ticks, lines = plotted(series, lambda value: with_unit(format_exact(scale * value), unit))
    title = f"Value{f' per {metric.per}' if metric.per and not metric.proportion else ''}, up to each day"
    return Chart(title, ticks, {0: day_text(days[0]), 100: day_text(days[-1], year=True)}, lines)


def distribution(metric: MetricInfo, bins: Sequence[Bin]) -> Chart | None:
    zeros, rest = [each for each in bins if each.low == each.high], [each for each in bins if each.low != each.high]
    places = {ends: n for n, ends in enumerate(dict.fromkeys((each.low, each.high) for each in rest))}
    if len(places) < 2:
        return None
    series: dict[str, list[tuple[float, float]]] = {}
    for each in rest:
        place = places[each.low, each.high]
        series.setdefault(each.variant, []).extend((100 * (place + k) / len(places), each.share) for k in (0, 1))
    ticks, lines = plotted(series, lambda share: f"{format_exact(100 * share)}%", least_step=1e-9)
    edges = [(100 * n / len(places), low) for (low, _), n in places.items() if low is not None]
    labels = {
        round(x, 1): with_unit(format_exact(low), metric.short_unit) for x, low in edges[:: math.ceil(len(edges) / 4)]
    }
    shares = ", ".join(f"{format_percent(each.share)} in {each.variant}" for each in zeros[:MOST_VARIANTS])
    notes = [f"Not drawn, at zero: {shares}."] * bool(zeros)
    notes += ["The last step holds all larger values."] * (rest[-1].high is None)
    return Chart("Distribution", ticks, labels, lines, note=" ".join(notes))
