"""Describe what an undecided experiment can already rule out, and how much more data it would need."""

from liftsift.formatting import format_exact, format_percent, pluralize
from liftsift.results import Outlook, Results
from liftsift.tasks.decide.metric_status import is_unsettled, orient_to_better
from liftsift.tasks.publish.report.sections.scorecard import Scorecard, ScorecardLine

# Over all variants. More would push the scorecard off the first screen.
MAX_METRICS = 3
DAYS_PER_MONTH = 30
DAYS_PER_YEAR = 365


def describe_time_to_power(results: Results, card: Scorecard) -> list[str]:
    """Return a sentence or two for each of an undecided variant's first primary metrics that are unsettled."""
    if card.decision.verdict not in ("keep_running", "inconclusive") or card.decision.withheld:
        return []
    limit = max(MAX_METRICS // len(results.decisions), 1)
    lines = [line for line in card.lines if is_unsettled(line.row, line.metric, results.alpha)]
    return [" ".join(filter(None, (_describe_bounds(line), _describe_need(results, line)))) for line in lines[:limit]]


def _describe_bounds(line: ScorecardLine) -> str:
    low, high = line.row.lift_low, line.row.lift_high
    if low is None or high is None or not low < 0 < high:
        return f"{line.metric.title}: a change outside {line.interval} is ruled out."
    return (
        f"{line.metric.title}: a rise of over {format_percent(high)} or a fall of over {format_percent(-low)} is ruled "
        "out."
    )


def _describe_need(results: Results, line: ScorecardLine) -> str | None:
    """Say that the minimum detectable effect (MDE) is ruled out, or how much more data would detect it."""
    metric, row = line.metric, line.row
    outlook = next((outlook for outlook in results.outlook if outlook.metric == metric.metric), None)
    mde = results.spec["metrics"][metric.metric].get("worthwhile")
    gains = [orient_to_better(bound, metric.better) for bound in (row.lift_low, row.lift_high) if bound is not None]
    if mde and gains and max(gains) < mde and not metric.margin:
        return f"A gain of {format_exact(100 * mde)}% or more is ruled out."
    if outlook is None or (gains and max(gains) < abs(outlook.lift) and not metric.margin):
        return None
    size = f"{format_exact(100 * abs(outlook.lift))}%"
    aim = f"Ruling out a loss of {size}, if there is none," if metric.margin else f"Detecting a gain of {size}"
    if results.look == "final":
        return f"{aim} would have needed {_format_extra_data(outlook)}."
    if outlook.days_left is None or outlook.more_days is None or outlook.more_days < outlook.days_left:
        return f"{aim} needs {_format_extra_data(outlook)}."
    days_left = pluralize(outlook.days_left, "day")
    if outlook.more_days == outlook.days_left:
        return f"{aim} needs the final analysis, in {days_left}."
    return f"{aim} needs {_format_extra_data(outlook)}, but the experiment ends in {days_left}."


def _format_extra_data(outlook: Outlook) -> str:
    if outlook.more_days is None:
        rounded_units = int(float(f"{outlook.more_units:.2g}"))
        return f"about {pluralize(rounded_units, 'more unit')}"
    if outlook.more_days > DAYS_PER_YEAR:
        return "over a year more"
    if outlook.more_days > 3 * DAYS_PER_MONTH:
        return f"about {round(outlook.more_days / DAYS_PER_MONTH)} more months"
    return f"about {pluralize(outlook.more_days, 'more day')}"
