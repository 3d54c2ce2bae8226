"""Describe what an undecided experiment can already rule out, and how much more data it would need."""

from liftsift.formatting import format_exact, format_percent, pluralize
from liftsift.results import Outlook, Results
from liftsift.tasks.decide.metric_status import classify_movement, orient_to_better
from liftsift.tasks.publish.report.sections.scorecard import Scorecard, ScorecardLine

# Over all variants. More would push the scorecard off the first screen.
MAX_METRICS = 3
DAYS_PER_MONTH = 30
DAYS_PER_YEAR = 365


def describe_time_to_power(results: Results, card: Scorecard) -> list[str]:
    """Return a sentence or two for each of an undecided variant's first primary metrics with no significant change."""
    if card.decision.verdict not in ("keep_running", "inconclusive") or card.decision.withheld:
        return []
    limit = max(MAX_METRICS // len(results.decisions), 1)
    lines = [line for line in card.lines if line.metric.role == "primary" and classify_movement(line.row) == "unclear"]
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
    if mde and gains and max(gains) < mde:
        return f"A gain of {format_exact(100 * mde)}% or more is ruled out."
    if outlook is None or (gains and max(gains) < abs(outlook.lift)):
        return None
    needs = "needs" if results.look == "interim" else "would have needed"
    return f"Detecting a gain of {format_exact(100 * abs(outlook.lift))}% {needs} {_format_extra_data(outlook)}."


def _format_extra_data(outlook: Outlook) -> str:
    if outlook.more_days is None:
        rounded_units = int(float(f"{outlook.more_units:.2g}"))
        return f"about {pluralize(rounded_units, 'more unit')}"
    if outlook.more_days > DAYS_PER_YEAR:
        return "over a year more"
    if outlook.more_days > 3 * DAYS_PER_MONTH:
        return f"about {round(outlook.more_days / DAYS_PER_MONTH)} more months"
    return f"about {pluralize(outlook.more_days, 'more day')}"
