"""Lay out the experiments' dates on one axis, to show which ran at the same time."""

from dataclasses import dataclass
from datetime import date, timedelta

from liftsift.tasks.publish.report.charts.line_charts import format_day
from liftsift.tasks.publish.site.experiment_status import ExperimentStatus

# A planned `end` further than this beyond the latest readout is cut short, as a placeholder would squeeze the rest.
MAX_FUTURE = timedelta(days=90)


@dataclass(frozen=True)
class TimelineBar:
    """One experiment. Its bar's `left`, its `width`, and the part of that which has `elapsed` are percentages."""

    status: ExperimentStatus
    dates: str
    left: float
    width: float
    elapsed: float
    overlaps: list[str]


@dataclass(frozen=True)
class TimelineChart:
    bars: list[TimelineBar]
    labels: list[str]
    """The first, middle and last day."""


def build_timeline(experiments: list[ExperimentStatus]) -> TimelineChart | None:
    """Return a bar for each experiment, the latest start first, or None if there are under two."""
    spans: list[tuple[ExperimentStatus, date, date]] = []
    for status in experiments:
        if found := status.highlights:
            as_of = status.runs[0].as_of.date()
            spans.append((status, found.start, max(min(found.end or as_of, as_of + MAX_FUTURE), found.start)))
    if len(spans) < 2:
        return None
    first, last = min(start for _, start, _ in spans), max(end for _, _, end in spans)

    def percent(days: int) -> float:
        return round(100 * max(days, 0) / ((last - first).days + 1), 2)

    bars = [
        TimelineBar(
            status=status,
            dates=f"{format_day(start, year=start.year != end.year)} to {format_day(end, year=True)}",
            left=percent((start - first).days),
            width=percent((end - start).days + 1),
            elapsed=percent((min(end, status.runs[0].as_of.date()) - start).days + 1),
            overlaps=[
                other.name for other, since, until in spans if other is not status and since <= end and start <= until
            ],
        )
        for status, start, end in sorted(spans, key=lambda span: span[1], reverse=True)
    ]
    return TimelineChart(bars, [format_day(day, year=True) for day in (first, first + (last - first) / 2, last)])
