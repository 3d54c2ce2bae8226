"""What an undecided test can already rule out, and how long it would need."""

from liftsift.formatting import format_exact, format_percent, pluralize
from liftsift.results import Outlook, Results
from liftsift.tasks.decide.metric_status import classify_movement, orient_to_better
from liftsift.tasks.publish.report.sections.scorecard import Card, Line

MOST_SENTENCES, MONTH, YEAR = 3, 30, 365


def prospects(results: Results, card: Card) -> list[str]:
    """A sentence or two for the first primary metrics that are unclear, so few that the scorecard stays in view."""
    if card.decision.verdict not in ("keep_running", "inconclusive") or card.decision.withheld:
        return []
    most = max(MOST_SENTENCES // len(results.decisions), 1)
    unclear = [
        line for line in card.lines if line.metric.role == "primary" and classify_movement(line.row) == "unclear"
    ]
    return [" ".join(filter(None, (_ruled_out(line), _needed(results, line)))) for line in unclear[:most]]


def _ruled_out(line: Line) -> str:
    low, high = line.row.lift_low, line.row.lift_high
    if low is None or high is None or not low < 0 < high:
        return f"{line.metric.title}: a change outside {line.interval} is ruled out."
    return (
        f"{line.metric.title}: a rise of over {format_percent(high)} or a fall of over {format_percent(-low)} is ruled "
        "out."
    )


def _needed(results: Results, line: Line) -> str | None:
    metric, row = line.metric, line.row
    found = next((each for each in results.outlook if each.metric == metric.metric), None)
    stated = results.spec["metrics"][metric.metric].get("worthwhile")
    best = max(
        (orient_to_better(end, metric.better) for end in (row.lift_low, row.lift_high) if end is not None), default=None
    )
    if stated and best is not None and best < stated:
        return f"So is a worthwhile gain of {format_exact(100 * stated)}%."
    if found is None or (best is not None and best < abs(found.lift)):
        return None
    needs = "needs" if results.look == "interim" else "would have needed"
    return f"To find a gain of {format_exact(100 * abs(found.lift))}% {needs} {_time(found)}."


def _time(outlook: Outlook) -> str:
    if outlook.more_days is None:
        return f"about {pluralize(int(float(f'{outlook.more_units:.2g}')), 'more unit')}"
    if outlook.more_days > 3 * MONTH:
        return (
            "over a year more" if outlook.more_days > YEAR else f"about {round(outlook.more_days / MONTH)} more months"
        )
    return f"about {pluralize(outlook.more_days, 'more day')}"
