"""Where the marks of a portfolio's charts go, as percentages of each chart's width and height."""

import math
from dataclasses import dataclass

import numpy as np

from liftsift.formatting import format_exact, format_percent
from liftsift.results.portfolio import PortfolioResults
from liftsift.tasks.publish.report.charts.geometry import Span

MOST_DOTS = 1500
RATIO_STEPS = (1.001, 1.002, 1.005, 1.01, 1.02, 1.05, 1.1, 1.25, 1.5, 2, 4, 10)


@dataclass(frozen=True)
class Scatter:
    """Both axes share one log scale. Each dot is its observed and expected lift, and whether it ships."""

    dots: list[tuple[float, float, bool]]
    ticks: dict[float, str]
    zero: float
    every: int


@dataclass(frozen=True)
class Column:
    label: str
    weight: float
    height: float
    tone: str


def scatter(results: PortfolioResults) -> Scatter:
    known = [
        (math.log1p(row.lift), math.log1p(row.expected_lift), row.selected)
        for row in results.ranking
        if row.lift is not None and row.expected_lift is not None and min(row.lift, row.expected_lift) > -1
    ]
    every = math.ceil(len(known) / MOST_DOTS) or 1
    reach = float(np.quantile([abs(observed) for observed, *_ in known] or [0], 0.998))
    ratio = next((ratio for ratio in RATIO_STEPS if 2 * math.log(ratio) >= reach), RATIO_STEPS[-1])
    span = Span(-2 * math.log(ratio), 2 * math.log(ratio))
    ticks = {
        span.place(
            k * math.log(ratio)
        ): f"{'+' * (k > 0)}{format_exact(float(f'{100 * (ratio**k - 1):.2g}'))}{'%' * bool(k)}"
        for k in range(-2, 3)
    }
    dots = [(span.place(x), span.place(y), ships) for x, y, ships in known[::every] if abs(x) <= span.high]
    return Scatter(dots[::-1], ticks, span.place(0), every)


def prior_columns(results: PortfolioResults) -> list[Column]:
    """The changes that have an effect, from the worst to the best. The spike at zero would dwarf them."""
    points = [point for point in results.prior if point.mean and point.weight >= 0.0005]
    tallest = max((point.weight for point in points), default=1)
    return [
        Column(
            format_percent(point.typical_lift, signed=True),
            point.weight,
            round(100 * point.weight / tallest, 1),
            "good" if point.mean > 0 else "bad",
        )
        for point in points
    ]
