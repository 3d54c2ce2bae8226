"""For an undecided readout: how many more units and days it would take to reach 80% power."""

from liftsift.results import Decision, Effect, Outlook
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.decide.metric_status import classify_movement, orient_to_better
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.plan.power_analysis import PowerCalculator

POWER = 0.8
MAX_METRICS = 3
# For a metric with no MDE (`worthwhile`), the target is the largest of these lifts that cannot be detected yet.
DEFAULT_LIFTS = (0.05, 0.02, 0.01, 0.005, 0.002, 0.001)


def estimate_time_to_power(
    dataset: Dataset, aggregates: Aggregates, decisions: list[Decision], effects: list[Effect]
) -> list[Outlook]:
    """Return what is still needed for the first few primary metrics that are unclear in an undecided variant."""
    undecided = {
        decision.variant
        for decision in decisions
        if decision.verdict in ("keep_running", "inconclusive") and not decision.withheld
    }
    estimators = {
        row.metric: row.estimator
        for row in effects
        if row.headline
        and row.variant in undecided
        and dataset.spec.metrics[row.metric].role == "primary"
        and classify_movement(row) == "unclear"
    }
    outlooks = (_outlook(dataset, aggregates, metric, estimators[metric]) for metric in list(estimators)[:MAX_METRICS])
    return [outlook for outlook in outlooks if outlook]


def _outlook(dataset: Dataset, aggregates: Aggregates, name: str, estimator: str) -> Outlook | None:
    """Return the further units and days that a metric needs, or None if it already has enough power."""
    metric, days = (
        dataset.spec.metrics[name],
        [day for day, metrics in aggregates.metrics_by_day.items() if name in metrics],
    )
    for size in (metric.worthwhile,) if metric.worthwhile else DEFAULT_LIFTS:
        lift = orient_to_better(size, metric.better)
        row = PowerCalculator(dataset, aggregates, name, lift, POWER).row(estimator)
        if row.units_needed and row.units_needed > row.units:
            more_days = row.days_needed and max(row.days_needed - (max(days) - min(days)).days - 1, 1)
            return Outlook(metric=name, lift=lift, more_units=row.units_needed - row.units, more_days=more_days)
    return None
