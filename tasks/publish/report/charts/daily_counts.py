"""Charts of each variant's new units or events by day, which illustrate the checks on traffic and tracking."""

from itertools import groupby

from liftsift.formatting import format_exact, join_names
from liftsift.results import DailyCount, Results
from liftsift.tasks.publish.report.charts.line_charts import (
    MAX_VARIANTS,
    LineChart,
    Shade,
    describe_days,
    format_day,
    plot_lines,
)

# In each group, the charts go with the first check that did not pass.
CHECKS_ON_UNITS = ("allocation_change", "sample_ratio")
CHECKS_ON_EVENTS = ("tracking", "freshness")
MAX_CHARTS = 4


def daily_count_charts(results: Results) -> dict[str, list[LineChart]]:
    """Return the charts to show under each check that warned or failed, by the check's name."""
    problems = {check.name for check in results.checks if check.status != "pass"}
    variants = [variant.variant for variant in results.variants[:MAX_VARIANTS]]
    unit_counts: list[DailyCount] = []
    event_counts: dict[str, list[DailyCount]] = {}
    for row in results.daily:
        if row.variant not in variants:
            continue
        if row.metric is None:
            unit_counts.append(row)
        else:
            event_counts.setdefault(row.metric, []).append(row)

    charts = {}
    if check := next((name for name in CHECKS_ON_UNITS if name in problems), None):
        title = "New units a day" if results.variants[0].clusters is None else "New clusters a day"
        charts[check] = [_build_chart(title, unit_counts)] if _can_draw(unit_counts) else []
    if check := next((name for name in CHECKS_ON_EVENTS if name in problems), None):
        charts[check] = _event_charts(results, event_counts, flagged_only="tracking" in problems)
    return charts


def _event_charts(results: Results, counts: dict[str, list[DailyCount]], *, flagged_only: bool) -> list[LineChart]:
    """Return a chart for each group of metrics whose daily counts are the same."""
    groups: dict[tuple[int, ...], list[str]] = {}
    for metric, rows in counts.items():
        if not flagged_only or any(row.flagged for row in rows):
            groups.setdefault(tuple(row.count for row in rows), []).append(metric)
    titles = {metric.metric: metric.title for metric in results.metrics}
    charts = []
    for metrics in groups.values():
        rows = counts[metrics[0]]
        if _can_draw(rows):
            names = join_names((titles.get(metric, metric) for metric in metrics), most=3)
            charts.append(_build_chart(f"Events a day for {names}", rows))
    return charts[:MAX_CHARTS]


def _can_draw(rows: list[DailyCount]) -> bool:
    return any(row.count for row in rows) and rows[0].date < rows[-1].date


def _build_chart(title: str, rows: list[DailyCount]) -> LineChart:
    first, last = rows[0].date, rows[-1].date
    day_width = 100 / ((last - first).days + 1)
    series: dict[str, list[tuple[float, float]]] = {}
    positions = {row.date: ((row.date - first).days + 0.5) * day_width for row in rows}
    for row in rows:
        series.setdefault(row.variant, []).append((positions[row.date], row.count))
    flagged_days = sorted({(row.date - first).days for row in rows if row.flagged})
    shades = [
        Shade(left=round(run[0] * day_width, 2), width=round(len(run) * day_width, 2))
        for run in _consecutive_runs(flagged_days)
    ]
    ticks, lines = plot_lines(series, format_exact, min_step=1)
    labels = {0.0: format_day(first), 100.0: format_day(last, year=True)}
    note = "The shaded days have an unusual number of events." if shades else ""
    tooltips = describe_days(series, {x: day for day, x in positions.items()}, format_exact)
    return LineChart(title, ticks, labels, lines, shades, note, tooltips)


def _consecutive_runs(days: list[int]) -> list[list[int]]:
    # Within a run, each day exceeds its index by the same amount.
    return [[day for _, day in run] for _, run in groupby(enumerate(days), lambda pair: pair[1] - pair[0])]
