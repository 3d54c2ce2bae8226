"""Charts of each variant's units or events by day, for the checks that are clearer as a picture."""

from dataclasses import dataclass
from datetime import date
from itertools import groupby

from liftsift.formats import exact, listing
from liftsift.results import DailyCount, Results
from liftsift.tasks.publish.report.charts import TICK_STEPS, round_up

OF_UNITS, OF_EVENTS = ("allocation_change", "sample_ratio"), ("tracking", "freshness")
MOST_CHARTS, MOST_VARIANTS = 4, 8


@dataclass(frozen=True)
class DayChart:
    """`lines` are SVG point lists by variant. `shades` are the left edges and widths of the days that are flagged."""

    title: str
    first: date
    last: date
    ticks: dict[float, str]
    lines: dict[str, str]
    shades: list[tuple[float, float]]


def day_charts(results: Results) -> dict[str, list[DayChart]]:
    """By the name of the check that they go with. Of two checks on the same counts, the first has the charts."""
    warned = {check.name for check in results.checks if check.status != "pass"}
    shown = [each.variant for each in results.variants[:MOST_VARIANTS]]
    series: dict[str | None, list[DailyCount]] = {}
    for row in (each for each in results.daily if each.variant in shown):
        series.setdefault(row.metric, []).append(row)
    alike: dict[tuple[int, ...], list[str]] = {}
    for metric, rows in series.items():
        if metric and ("tracking" not in warned or any(row.flagged for row in rows)):
            alike.setdefault(tuple(row.count for row in rows), []).append(metric)
    entering = f"New {'units' if results.variants[0].clusters is None else 'clusters'} a day"
    wanted = {
        OF_UNITS: [(entering, series.get(None, []))],
        OF_EVENTS: [(f"Events a day of {listing(names, most=3)}", series[names[0]]) for names in alike.values()],
    }
    return {
        next(name for name in checks if name in warned): [_chart(*each) for each in own if _can_draw(each[1])][
            :MOST_CHARTS
        ]
        for checks, own in wanted.items()
        if warned & set(checks)
    }


def _can_draw(rows: list[DailyCount]) -> bool:
    return any(row.count for row in rows) and rows[0].date < rows[-1].date


def _chart(title: str, rows: list[DailyCount]) -> DayChart:
    first, last, most = rows[0].date, rows[-1].date, max(row.count for row in rows)
    step, width = max(round_up(most / 3, TICK_STEPS), 1), 100 / ((last - first).days + 1)
    top = -(-most // step) * step
    lines: dict[str, list[str]] = {}
    for row in rows:
        lines.setdefault(row.variant, []).append(
            f"{((row.date - first).days + 0.5) * width:.2f},{100 - 100 * row.count / top:.2f}"
        )
    flagged = sorted({(row.date - first).days for row in rows if row.flagged})
    runs = [[day for _, day in run] for _, run in groupby(enumerate(flagged), lambda each: each[1] - each[0])]
    return DayChart(
        title=title,
        first=first,
        last=last,
        ticks={round(100 - 100 * k * step / top, 2): exact(k * step) for k in range(int(top / step) + 1)},
        lines={variant: " ".join(points) for variant, points in lines.items()},
        shades=[(round(run[0] * width, 2), round(len(run) * width, 2)) for run in runs],
    )
