"""Where the report's marks go, as percentages of each chart's width and height. The templates draw them as SVG."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import groupby
from statistics import median

from liftsift.formatting import format_exact, with_unit
from liftsift.results import MetricInfo, TrendPoint
from liftsift.results.breakdowns import DaySinceExposure
from liftsift.tasks.decide.metric_status import orient_to_better
from liftsift.tasks.publish.report.sections.scorecard import Line, Tone

# A very wide interval that is not significant may be cut short, so that it does not squeeze the others into dots.
WIDEST_TO_TYPICAL = 4
FINE_STEPS, TICK_STEPS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10), (1, 2, 2.5, 5, 10)


@dataclass(frozen=True)
class Bar:
    low: float
    point: float | None
    high: float
    cut_low: bool
    cut_high: bool
    margin: float | None


@dataclass(frozen=True)
class Span:
    """A scale on which intervals are drawn. Zero is always on it."""

    low: float
    high: float

    @classmethod
    def around(cls, intervals: list[tuple[float, float, float]], marks: list[float]) -> "Span":
        """For intervals given as (low, point, high). Every point and mark is on the scale."""
        reach = WIDEST_TO_TYPICAL / 2 * median([high - low for low, _, high in intervals] or [0])
        ends = [end for low, point, high in intervals for end in (max(low, point - reach), min(high, point + reach))]
        low, high = min(0, *ends, *marks), max(0, *ends, *marks)
        return cls(low, high if high > low else 1)

    def place(self, value: float) -> float:
        return round(100 * max(0, min((value - self.low) / (self.high - self.low), 1)), 1)

    def bar(self, low: float, point: float, high: float, margin: float | None = None) -> Bar:
        return Bar(
            low=self.place(low),
            point=self.place(point) if self.low <= point <= self.high else None,
            high=self.place(high),
            cut_low=low < self.low,
            cut_high=high > self.high,
            margin=self.place(margin) if margin is not None and self.low <= margin <= self.high else None,
        )


@dataclass(frozen=True)
class Axis(Span):
    """The scale of the scorecard's lifts."""

    @classmethod
    def of(cls, lines: list[Line]) -> "Axis | None":
        spans = [(line.row.lift_low, line.row.lift_high, line.tone != "neutral") for line in lines]
        ends = [(low, high, found) for low, high, found in spans if low is not None and high is not None]
        if not ends:
            return None
        typical = median(max(-low, high) for low, high, _ in ends)
        limit = max(max(-low, high) if found else WIDEST_TO_TYPICAL * typical for low, high, found in ends)
        marks = [*(end for span in ends for end in span[:2]), *filter(None, map(_margin, lines))]
        left, right = min(-min(marks), limit), min(max(marks), limit)
        # Each side keeps room for its label.
        return cls(-round_up(max(left, right / 3), FINE_STEPS), round_up(max(right, left / 3), FINE_STEPS))

    @property
    def labels(self) -> tuple[str, str]:
        return f"{format_exact(100 * self.low)}%", f"+{format_exact(100 * self.high)}%"

    @property
    def zero(self) -> float:
        return self.place(0)

    def drawn(self, line: Line) -> Bar | None:
        row = line.row
        if row.lift is None or row.lift_low is None or row.lift_high is None:
            return None
        return self.bar(row.lift_low, row.lift, row.lift_high, _margin(line))


def _margin(line: Line) -> float | None:
    """The lift at which a guardrail's margin is used up."""
    return line.metric.margin and orient_to_better(-line.metric.margin, line.metric.better)


@dataclass(frozen=True)
class Panel:
    """One variant's trend. `lines` and `bands` are SVG point lists, one for each run of days with an estimate."""

    variant: str
    tone: Tone
    latest: str
    lines: list[str]
    bands: list[str]


@dataclass(frozen=True)
class Trend:
    """A metric's panels, which share their axes."""

    metric: MetricInfo
    relative: bool
    first: date | int
    last: date | int
    zero: float
    ticks: dict[float, str]
    panels: list[Panel]


Point = TrendPoint | DaySinceExposure
Mark = tuple[int, float, float, float]


def trend(lines: Sequence[Line], rows: Sequence[Point]) -> Trend | None:
    """One metric's change by date, or by days since exposure."""
    metric = lines[0].metric
    relative = all(line.row.lift_low is not None for line in lines if line.row.ci_low is not None)
    series = [[point for point in rows if point.variant == line.row.variant] for line in lines]
    marks = [[_mark(point, relative) for point in each] for each in series]
    drawn = [known for each in marks if len(known := [mark for mark in each if mark]) > 1]
    if not drawn:
        return None
    ends, by_date = (series[0][0], series[0][-1]), isinstance(series[0][0], TrendPoint)
    first, last = map(_place, ends)
    # The intervals of the days with the fewest units would flatten the rest, so they may run off the chart.
    steady = (each[len(each) // 4 :] if by_date else each[: len(each) - len(each) // 4] for each in drawn)
    settled = [value for each in steady for mark in each for value in mark[1:]]
    step = round_up((max(0, *settled) - min(0, *settled)) / 4, TICK_STEPS)
    low, high = math.floor(min(0, *settled) / step), math.ceil(max(0, *settled) / step)

    def height(value: float) -> float:
        return round(100 * (high - value / step) / (high - low), 1)

    def path(run: list[tuple[int, float]]) -> str:
        return " ".join(f"{100 * (day - first) / (last - first):.1f},{height(value)}" for day, value in run)

    panels = []
    for line, each in zip(lines, marks, strict=True):
        runs = [[mark for mark in run if mark] for known, run in groupby(each, key=bool) if known]
        centres = [path([(mark[0], mark[2]) for mark in run]) for run in runs]
        bands = [path([(m[0], m[1]) for m in run] + [(m[0], m[3]) for m in reversed(run)]) for run in runs]
        panels.append(Panel(line.row.variant, line.tone, line.change, centres, bands))
    scale, unit = (100, "%") if relative else (100, "pt") if metric.proportion else (1, metric.short_unit)
    ticks = {
        height(k * step): with_unit(f"{'+' * (k > 0)}{format_exact(scale * k * step)}", unit if k else None)
        for k in range(low, high + 1)
    }
    left, right = (each.date if isinstance(each, TrendPoint) else each.day for each in ends)
    return Trend(metric, relative, left, right, height(0), ticks, panels)


def _place(point: Point) -> int:
    return point.date.toordinal() if isinstance(point, TrendPoint) else point.day


def _mark(point: Point, relative: bool) -> Mark | None:
    low, centre, high = (
        (point.lift_low, point.lift, point.lift_high) if relative else (point.ci_low, point.effect, point.ci_high)
    )
    return None if low is None or centre is None or high is None else (_place(point), low, centre, high)


def round_up(size: float, steps: tuple[float, ...]) -> float:
    power = 10.0 ** math.floor(math.log10(size))
    return next(step * power for step in steps if step * power >= size)
