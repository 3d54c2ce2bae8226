"""Scales and bars for drawing confidence intervals. Positions are percentages of a chart's width."""

import math
from dataclasses import dataclass
from statistics import median

from liftsift.formatting import format_exact, with_unit
from liftsift.results import Effect, MetricInfo, TrendPoint
from liftsift.results.breakdowns import BreakdownRow, DaySinceExposure
from liftsift.results.heterogeneity import Subgroup
from liftsift.tasks.decide.metric_status import orient_to_better
from liftsift.tasks.publish.report.sections.scorecard import ScorecardLine

# An interval that is this many times wider than the median may be clipped, so as not to squeeze the others into dots.
MAX_WIDTH_RATIO = 4
# Round numbers, to be multiplied by a power of ten.
AXIS_END_STEPS = (1, 1.5, 2, 2.5, 3, 4, 5, 6, 8, 10)
TICK_STEPS = (1, 2, 2.5, 5, 10)


@dataclass(frozen=True)
class Interval:
    """A point estimate with its confidence interval."""

    low: float
    point: float
    high: float

    @property
    def includes_zero(self) -> bool:
        return self.low <= 0 <= self.high


def interval_of(
    row: Effect | BreakdownRow | Subgroup | TrendPoint | DaySinceExposure, *, relative: bool
) -> Interval | None:
    """Return a row's lift if `relative`, or else its absolute effect, or None if that has no confidence interval."""
    low, point, high = (row.lift_low, row.lift, row.lift_high) if relative else (row.ci_low, row.effect, row.ci_high)
    if low is None or point is None or high is None:
        return None
    return Interval(low, point, high)


@dataclass(frozen=True)
class IntervalBar:
    """The positions at which an interval is drawn. `point` and `margin` are None where they are off the scale."""

    low: float
    point: float | None
    high: float
    clipped_low: bool
    clipped_high: bool
    margin: float | None


@dataclass(frozen=True)
class Scale:
    """A linear scale that always includes zero."""

    low: float
    high: float

    @classmethod
    def around(cls, intervals: list[Interval], marks: list[float]) -> "Scale":
        """Return a scale with round ends, which has every point and mark, and all but the widest intervals in full."""
        max_half_width = MAX_WIDTH_RATIO / 2 * median([interval.high - interval.low for interval in intervals] or [0])
        ends = []
        for interval in intervals:
            ends.append(max(interval.low, interval.point - max_half_width))
            ends.append(min(interval.high, interval.point + max_half_width))
        left, right = -min(0, *ends, *marks), max(0, *ends, *marks)
        if not (left or right):
            return cls(0, 1)
        return cls(left and -round_up(left, AXIS_END_STEPS), right and round_up(right, AXIS_END_STEPS))

    @property
    def zero(self) -> float:
        return self.position(0)

    def ticks(self, metric: MetricInfo | None = None) -> dict[float, str]:
        """Return the labels of zero and of the ends not near it: lifts or, given a metric, absolute effects."""
        values = [
            value for value in (self.low, 0, self.high) if not value or abs(self.position(value) - self.zero) > 28
        ]
        return {self.position(value): format_tick(value, metric) for value in values}

    def position(self, value: float) -> float:
        return round(100 * max(0, min((value - self.low) / (self.high - self.low), 1)), 1)

    def bar(self, interval: Interval, margin: float | None = None) -> IntervalBar:
        return IntervalBar(
            low=self.position(interval.low),
            point=self.position(interval.point) if self.low <= interval.point <= self.high else None,
            high=self.position(interval.high),
            clipped_low=interval.low < self.low,
            clipped_high=interval.high > self.high,
            margin=self.position(margin) if margin is not None and self.low <= margin <= self.high else None,
        )


@dataclass(frozen=True)
class LiftAxis(Scale):
    """The scale that all of the scorecard's lifts are drawn on."""

    @classmethod
    def for_lines(cls, lines: list[ScorecardLine]) -> "LiftAxis | None":
        """Return an axis that shows every significant interval in full, or None if no lift has an interval."""
        marks: list[float] = []
        extents, significant = [], []
        for line in lines:
            low, high = line.row.lift_low, line.row.lift_high
            if low is not None and high is not None:
                marks += [low, high]
                extents.append(max(-low, high))
                significant.append(line.tone != "neutral")
        if not extents:
            return None
        clipped_extent = MAX_WIDTH_RATIO * median(extents)
        limit = max(
            extent if is_significant else clipped_extent
            for extent, is_significant in zip(extents, significant, strict=True)
        )
        marks += filter(None, map(_margin_as_lift, lines))
        left, right = min(-min(marks), limit), min(max(marks), limit)
        # Each side is at least a third of the other, which leaves room for its label.
        return cls(-round_up(max(left, right / 3), AXIS_END_STEPS), round_up(max(right, left / 3), AXIS_END_STEPS))

    def bar_for(self, line: ScorecardLine) -> IntervalBar | None:
        interval = interval_of(line.row, relative=True)
        return self.bar(interval, _margin_as_lift(line)) if interval else None


def _margin_as_lift(line: ScorecardLine) -> float | None:
    """Return the lift at which a guardrail reaches its non-inferiority margin, if it has one."""
    return line.metric.margin and orient_to_better(-line.metric.margin, line.metric.better)


def format_tick(value: float, metric: MetricInfo | None) -> str:
    """Format a round lift or, given a metric, a round absolute effect."""
    if value == 0:
        return "0"
    sign = "+" if value > 0 else ""
    if metric is None or metric.proportion:
        return with_unit(f"{sign}{format_exact(100 * value)}", "pt" if metric else "%")
    return with_unit(f"{sign}{format_exact(value)}", metric.short_unit)


def round_up(size: float, steps: tuple[float, ...]) -> float:
    """Return the smallest of `steps`, times a power of ten, that is at least `size`."""
    power = 10.0 ** math.floor(math.log10(size))
    return next(step * power for step in steps if step * power >= size)
