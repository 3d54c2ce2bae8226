"""For an undecided readout: how many more units and days it would take to reach 80% power."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from functools import cache

from liftsift.results import Decision, Effect, Outlook
from liftsift.results.aa_and_power import PowerRow
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.decide.metric_status import is_unsettled, orient_to_better
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.plan.power_analysis import PowerCalculator, find_target

POWER = 0.8
MAX_METRICS = 3
# For a metric with no MDE (`worthwhile`), the target is the largest of these lifts that cannot be detected yet.
DEFAULT_LIFTS = (0.05, 0.02, 0.01, 0.005, 0.002, 0.001)


def estimate_time_to_power(
    dataset: Dataset, aggregates: Aggregates, decisions: list[Decision], effects: list[Effect]
) -> list[Outlook]:
    """Return what is still needed for the first few primary metrics that are unsettled in an undecided variant."""
    spec = dataset.spec
    undecided = {
        decision.variant
        for decision in decisions
        if decision.verdict in ("keep_running", "inconclusive") and not decision.withheld
    }
    estimators = {
        row.metric: row.estimator
        for row in effects
        if row.headline and row.variant in undecided and is_unsettled(row, spec.metrics[row.metric], spec.fdr.alpha)
    }
    outlooks = (
        _Forecast(dataset, aggregates, metric, estimators[metric]).outlook()
        for metric in list(estimators)[:MAX_METRICS]
    )
    return [outlook for outlook in outlooks if outlook]


@dataclass(frozen=True)
class _Forecast:
    """Finds the first analysis at which one metric has enough power, by the test that this analysis will use."""

    dataset: Dataset
    aggregates: Aggregates
    metric: str
    estimator: str

    def outlook(self) -> Outlook | None:
        """Return the further units and days that the metric needs, or None if it already has enough power."""
        metric, days_left = self.dataset.spec.metrics[self.metric], self._days_left
        gains = (metric.worthwhile,) if metric.worthwhile else DEFAULT_LIFTS
        for gain in (-metric.margin,) if metric.margin else gains:
            lift = orient_to_better(gain, metric.better)
            row = self._plan(lift, days_left if self.dataset.timeline.look == "interim" else 0)
            if row.units_needed and row.units_needed > row.units:
                more_days = self._count_more_days(row)
                if days_left and more_days:
                    row, more_days = self._plan_until_end(lift, days_left)
                return Outlook(
                    metric=self.metric,
                    lift=lift,
                    more_units=max((row.units_needed or 0) - row.units, 0),
                    more_days=more_days,
                    days_left=days_left,
                    non_inferiority=bool(metric.margin),
                )
        return None

    @property
    def _days_left(self) -> int | None:
        """The days until `end`, rounded up, or None at the final analysis or if there is no end."""
        timeline, end = self.dataset.timeline, self.dataset.spec.end
        if timeline.look == "final" or not end:
            return None
        return max(timeline.day(timeline.closing(end) - 1) - timeline.day(timeline.cutoff) + 1, 1)

    def _plan(self, lift: float, days_before_end: int | None) -> PowerRow:
        target = find_target(self.dataset, self.metric, POWER, days_before_end=days_before_end)
        return PowerCalculator(self.dataset, self.aggregates, self.metric, lift, target).row(self.estimator)

    def _plan_until_end(self, lift: float, days_left: int) -> tuple[PowerRow, int | None]:
        """Return the plan of the first analysis with enough power and the days until it, which may be after `end`."""

        @cache
        def plan_after(days: int) -> PowerRow:
            return self._plan(lift, days_left - days)

        def is_enough(days: int) -> bool:
            return (self._count_more_days(plan_after(days)) or math.inf) <= days

        if not is_enough(days_left):
            return plan_after(days_left), self._count_more_days(plan_after(days_left))
        days = 1 + bisect_left(range(1, days_left), True, key=is_enough)
        return plan_after(days), days

    def _count_more_days(self, row: PowerRow) -> int | None:
        days = [day for day, metrics in self.aggregates.metrics_by_day.items() if self.metric in metrics]
        return row.days_needed and max(row.days_needed - (max(days) - min(days)).days - 1, 1)
