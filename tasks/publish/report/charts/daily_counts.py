"""Charts of each variant's units or events by day, for the checks that are clearer as a picture."""

from itertools import groupby

from liftsift.formatting import format_exact, join_names
from liftsift.results import DailyCount, Results
from liftsift.tasks.publish.report.charts.line_charts import MOST_VARIANTS, Chart, day_text, plotted

OF_UNITS, OF_EVENTS = ("allocation_change", "sample_ratio"), ("tracking", "freshness")
MOST_CHARTS = 4


def day_charts(results: Results) -> dict[str, list[Chart]]:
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
    titles = {each.metric: each.title for each in results.metrics}
    entering = f"New {'units' if results.variants[0].clusters is None else 'clusters'} a day"
    wanted = {
        OF_UNITS: [(entering, series.get(None, []))],
        OF_EVENTS: [
            (f"Events a day of {join_names((titles.get(name, name) for name in names), most=3)}", series[names[0]])
            for names in alike.values()
        ],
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


def _chart(title: str, rows: list[DailyCount]) -> Chart:
    first, last = rows[0].date, rows[-1].date
    width, series = 100 / ((last - first).days + 1), dict[str, list[tuple[float, float]]]()
    for row in rows:
        series.setdefault(row.variant, []).append((((row.date - first).days + 0.5) * width, row.count))
    flagged = sorted({(row.date - first).days for row in rows if row.flagged})
    runs = [[day for _, day in run] for _, run in groupby(enumerate(flagged), lambda each: each[1] - each[0])]
    shades = [(round(run[0] * width, 2), round(len(run) * width, 2)) for run in runs]
    ticks, lines = plotted(series, format_exact, least_step=1)
    labels = {0.0: day_text(first), 100.0: day_text(last, year=True)} | ({50.0: "Shaded: in doubt"} if shades else {})
    return Chart(title, ticks, labels, lines, shades)
