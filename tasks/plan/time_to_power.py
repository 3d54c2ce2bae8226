"""For an undecided readout: what it would take to find a worthwhile lift."""

from liftsift.results import Decision, Effect, Outlook
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.decide.metric_status import gain, movement
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.plan.power_analysis import planner_for

POWER, MOST_METRICS = 0.8, 3
# With no `worthwhile`, the largest of these that the data is still too small for.
USUAL_LIFTS = (0.05, 0.02, 0.01, 0.005, 0.002, 0.001)


def outlook(
    dataset: Dataset, aggregates: Aggregates, decisions: list[Decision], effects: list[Effect]
) -> list[Outlook]:
    metrics = dataset.spec.metrics
    waiting = {
        each.variant for each in decisions if each.verdict in ("keep_running", "inconclusive") and not each.withheld
    }
    unclear = {
        row.metric: row.estimator
        for row in effects
        if row.headline
        and row.variant in waiting
        and metrics[row.metric].role == "primary"
        and movement(row) == "unclear"
    }
    found = (_needed(dataset, aggregates, name, unclear[name]) for name in list(unclear)[:MOST_METRICS])
    return [each for each in found if each]


def _needed(dataset: Dataset, aggregates: Aggregates, name: str, estimator: str) -> Outlook | None:
    metric, days = dataset.spec.metrics[name], [day for day, each in aggregates.days.items() if name in each]
    for size in (metric.worthwhile,) if metric.worthwhile else USUAL_LIFTS:
        lift = gain(size, metric.better)
        row = planner_for(dataset, aggregates, name, lift, POWER).row(estimator)
        if row.units_needed and row.units_needed > row.units:
            more_days = row.days_needed and max(row.days_needed - (max(days) - min(days)).days - 1, 1)
            return Outlook(metric=name, lift=lift, more_units=row.units_needed - row.units, more_days=more_days)
    return None
