"""A portfolio's charts of shrinkage and of the fitted prior. Positions are percentages of a chart's size."""

import math
from dataclasses import dataclass

import numpy as np

from liftsift.formatting import format_exact, format_percent
from liftsift.results.portfolio import PortfolioResults
from liftsift.tasks.publish.report.charts.geometry import Scale

MAX_DOTS = 1500
# The possible ratios between one tick and the next on the log scale.
TICK_RATIOS = (1.001, 1.002, 1.005, 1.01, 1.02, 1.05, 1.1, 1.25, 1.5, 2, 4, 10)
MIN_PRIOR_WEIGHT = 0.0005


@dataclass(frozen=True)
class Dot:
    observed: float
    expected: float
    ships: bool


@dataclass(frozen=True)
class ShrinkagePlot:
    """Expected against observed lift, with one log scale on both axes. One arm in every `stride` is drawn."""

    dots: list[Dot]
    ticks: dict[float, str]
    zero: float
    stride: int


@dataclass(frozen=True)
class PriorBar:
    label: str
    weight: float
    length: float
    tone: str


def shrinkage_plot(results: PortfolioResults) -> ShrinkagePlot:
    log_lifts = [
        Dot(math.log1p(row.lift), math.log1p(row.expected_lift), row.selected)
        for row in results.ranking
        if row.lift is not None and row.expected_lift is not None and min(row.lift, row.expected_lift) > -1
    ]
    stride = math.ceil(len(log_lifts) / MAX_DOTS) or 1
    extent = float(np.quantile([abs(arm.observed) for arm in log_lifts] or [0], 0.998))
    ratio = next((ratio for ratio in TICK_RATIOS if 2 * math.log(ratio) >= extent), TICK_RATIOS[-1])
    scale = Scale(-2 * math.log(ratio), 2 * math.log(ratio))
    ticks = {scale.position(tick * math.log(ratio)): _tick_label(ratio**tick - 1) for tick in range(-2, 3)}
    dots = [
        Dot(scale.position(arm.observed), scale.position(arm.expected), arm.ships)
        for arm in log_lifts[::stride]
        if abs(arm.observed) <= scale.high
    ]
    # The arms that ship come first in the ranking. Drawn last, they are on top.
    return ShrinkagePlot(dots[::-1], ticks, scale.position(0), stride)


def _tick_label(lift: float) -> str:
    if lift == 0:
        return "0"
    rounded = format_exact(float(f"{100 * lift:.2g}"))
    return f"+{rounded}%" if lift > 0 else f"{rounded}%"


def prior_bars(results: PortfolioResults) -> list[PriorBar]:
    """Return a bar for each component of the prior, worst first, except the spike at zero that would dwarf them."""
    points = [point for point in results.prior if point.mean and point.weight >= MIN_PRIOR_WEIGHT]
    largest_weight = max((point.weight for point in points), default=1)
    return [
        PriorBar(
            label=format_percent(point.typical_lift, signed=True),
            weight=point.weight,
            length=round(100 * point.weight / largest_weight, 1),
            tone="good" if point.mean > 0 else "bad",
        )
        for point in points
    ]
