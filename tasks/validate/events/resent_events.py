"""Finds events that one variant sends again within a minute, with no id to show that they are the same."""

from dataclasses import dataclass

import numpy as np

from liftsift.formatting import format_percent, join_names, quote
from liftsift.stats.aggregation.sorted_ranges import find_runs
from liftsift.stats.array_types import Floats
from liftsift.stats.diagnostics.allocation_change import independence_p
from liftsift.tasks.aggregate.events.block_events import BlockLogs
from liftsift.tasks.aggregate.events.event_metrics import EventMetric, define_event_metrics
from liftsift.tasks.aggregate.units import randomisation_key
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding, PossibleBias, must_be_zero
from liftsift.tasks.validate.wording import label_names
from liftsift.timeline import HOUR

RESEND_DELAY = HOUR // 60
# The variants' rates of repeats must differ at this significance level, and by this factor.
IMBALANCE_ALPHA, IMBALANCE_RATIO = 1e-4, 5
# If two units' events have the same amount more often than this, as with one price, a repeat says little.
MAX_CHANCE_OF_SAME_AMOUNT = 0.2
MAX_SEARCHED = 10


@dataclass(frozen=True)
class Repeats:
    """Each arm's `events` and `amounts`, those that repeat the unit's previous event, and the `units` that have any.

    `pairs` counts neighbouring events of different units, and `equal_pairs` those that have the same amount.
    """

    events: Floats
    amounts: Floats
    repeated_events: Floats
    repeated_amounts: Floats
    units: Floats
    pairs: int
    equal_pairs: int

    def merge(self, other: "Repeats") -> "Repeats":
        return Repeats(*(count + vars(other)[name] for name, count in vars(self).items()))


@dataclass(frozen=True)
class ResendSearch:
    """Searches the events whose amounts a deciding metric sums. `metrics` are all that a repeat would inflate."""

    definition: EventMetric
    metrics: list[str]
    arms: int

    def summarise(self, logs: BlockLogs) -> Repeats:
        events = self.definition.with_values(logs.after(self.definition.log, self.definition.conditions))
        events = events.where(events["value"] != 0)
        row, amount = events["row"], np.abs(events["value"])
        is_same_unit, is_equal = row[1:] == row[:-1], events["value"][1:] == events["value"][:-1]
        later = 1 + np.flatnonzero(is_same_unit & is_equal)
        gap = events["time"].take(later) - events["time"].take(later - 1)
        # Equal amounts at one instant are the lines of an order, or copies that another search finds.
        later = later[(gap > 0) & (gap <= RESEND_DELAY)]
        arm = logs.block["arm"].take(row)
        first_by_unit = later.take(find_runs(randomisation_key(logs.block).take(row.take(later)))[0])

        def by_arm(positions: np.ndarray | slice, weights: Floats | None = None) -> Floats:
            return np.bincount(arm[positions], None if weights is None else weights[positions], self.arms).astype(float)

        return Repeats(
            events=by_arm(slice(None)),
            amounts=by_arm(slice(None), amount),
            repeated_events=by_arm(later),
            repeated_amounts=by_arm(later, amount),
            units=by_arm(first_by_unit),
            pairs=int(np.count_nonzero(~is_same_unit)),
            equal_pairs=int(np.count_nonzero(is_equal & ~is_same_unit)),
        )

    def judge(self, dataset: Dataset, repeats: Repeats) -> Finding | None:
        """Return a warning if the variants repeat amounts unequally. Equal rates of repeats leave the lift as it is."""
        cohort, has_events = dataset.cohort, repeats.events > 0
        if not repeats.units.any() or repeats.equal_pairs > MAX_CHANCE_OF_SAME_AMOUNT * repeats.pairs:
            return None
        rates, sizes = repeats.repeated_events / np.maximum(repeats.events, 1), cohort.clusters or cohort.arm_sizes
        p_value = independence_p(np.array([repeats.units, sizes - repeats.units], dtype=np.int64))
        if p_value >= IMBALANCE_ALPHA or rates.max() <= IMBALANCE_RATIO * rates[has_events].min():
            return None
        originals = repeats.amounts - repeats.repeated_amounts
        inflation = repeats.repeated_amounts[has_events] / originals[has_events]
        by_variant = join_names(
            f"{format_percent(rate)} in {quote(variant)}" for variant, rate in zip(cohort.variants, rates, strict=True)
        )
        message = (
            f"Some events of the {label_names('metric', self.metrics)} repeat the amount of the unit's previous event "
            f"within a minute: {by_variant}. The metrics count every row."
        )
        advice = "If those events were sent twice, give both copies one event id, and name its column as `unique`."
        cause = "One variant has more events that repeat an amount within a minute, as if they were sent twice."
        bias = PossibleBias(cause, self.metrics, relative_bias=float(np.ptp(inflation)), advice=advice)
        count = int(repeats.repeated_events.sum())
        return Finding("duplicate_events", count, [must_be_zero(count)], message, advice, possible_bias=bias)


def plan_resend_searches(dataset: Dataset) -> list[ResendSearch]:
    """Return a search for each log, filter and amount that a primary metric or a guardrail sums."""
    spec, searches = dataset.spec, dict[object, ResendSearch]()
    deciding = {part for name in spec.deciding for part in spec.parts(name)}
    additive = {name: metric for name, metric in define_event_metrics(dataset).items() if metric.aggregate.is_additive}
    for name, metric in additive.items():
        if name in deciding and spec.metrics[name].reads_numbers and metric.log.is_timed and not metric.log.date_only:
            source = metric.log.name, metric.conditions
            inflated = [other for other, own in additive.items() if (own.log.name, own.conditions) == source]
            searches.setdefault((*source, metric.column), ResendSearch(metric, inflated, len(dataset.cohort.variants)))
    return list(searches.values())[:MAX_SEARCHED]
