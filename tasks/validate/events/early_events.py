"""The check for a spike of events just before exposure, which is a sign that exposure is logged late."""

from collections.abc import Iterator
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import join_names, pluralize, quote
from liftsift.spec.fixes import SpecFix, describe_fixes
from liftsift.spec.parsing.field_types import describe_duration, format_duration
from liftsift.stats.aggregation.sorted_ranges import find_runs
from liftsift.stats.array_types import Ints
from liftsift.stats.diagnostics.allocation_change import independence_p
from liftsift.tasks.aggregate.events.block_events import BlockLogs, Events, LogTiming
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.events.event_check import EventCheck, EventStream, find_streams
from liftsift.tasks.validate.findings import Finding, PossibleBias
from liftsift.tasks.validate.wording import label_names
from liftsift.timeline import DAY, HOUR, to_microseconds

# The significance level, which is divided among all the tests that the check makes.
EARLY_EVENTS_ALPHA = 0.001
# The periods before exposure in which events may pile up. The last is only a yardstick for the one before.
LEAD_TIMES = np.array([HOUR // 360, HOUR // 60, HOUR // 6, HOUR, 6 * HOUR, DAY])
# Events spike before exposure if their rate is this many times the rate a little earlier.
SPIKE_RATIO = 3.0
# A spike is in one variant if it involves this many times the proportion of units that it does in another.
IMBALANCE_RATIO = 1.3
# Any session has events just before exposure. So a spike in all variants must also involve this many times the units
# with an event just after exposure, this proportion of the number of all events, and this many units.
MIN_RATIO_TO_AFTER = 2.0
MIN_PROPORTION_OF_EVENTS = 0.01
MIN_UNITS_IN_SPIKE = 20
# A spike in all variants is looked for only in this many of the shortest lead times.
LEAD_TIMES_FOR_ALL_VARIANTS = 3


class EarlyEvents(EventCheck[list[list[Any]]]):
    """Looks for a spike in each metric's events, and suggests a `delay`. Both events and exposures need a time of day.

    A metric with a positive `delay` is skipped, since it ignores the time around exposure anyway.
    """

    name = "early_events"

    def __init__(self, dataset: Dataset) -> None:
        streams = find_streams(dataset) if dataset.unit_table.is_timed and not dataset.unit_table.date_only else []
        self._streams = [stream for stream in streams if not stream.definition.log.date_only]
        self._arms = len(dataset.cohort.variants)

    def summarise(self, logs: BlockLogs) -> list[list[Any]]:
        return [self._count_near_exposure(logs, stream) for stream in self._streams]

    def _count_near_exposure(self, logs: BlockLogs, stream: EventStream) -> list[Any]:
        """Return the counts that `_find_spikes` takes, and the number of events after exposure."""
        metric, leads = stream.definition, len(LEAD_TIMES)
        end = min(metric.delay, 0)
        near = logs.shared((EarlyEvents, metric.log.name, end), partial(_select_near_exposure, logs, metric.log, end))
        before, after = (stream.without_zeros(events.passing(metric.conditions)) for events in near)
        cells_before = logs.block["arm"].take(before["row"]) * leads + np.searchsorted(
            LEAD_TIMES, end - before["elapsed"]
        )
        cells_after = logs.block["arm"].take(after["row"]) * leads + np.searchsorted(
            LEAD_TIMES, after["elapsed"], "right"
        )
        # A unit is counted by its event that is nearest to exposure.
        cells = cells_before[find_runs(before["row"])[1] - 1], cells_before, cells_after[find_runs(after["row"])[0]]
        counts = np.array([np.bincount(own, minlength=self._arms * leads) for own in cells])
        return [
            counts.reshape(len(cells), self._arms, leads).cumsum(axis=2),
            stream.count_nonzero(logs.after(metric.log, metric.conditions)),
        ]

    def judge(self, engine: Engine, dataset: Dataset, summary: list[list[Any]]) -> Finding | None:
        if not self._streams:
            return None
        units, level = np.array(dataset.cohort.arm_sizes), EARLY_EVENTS_ALPHA / len(self._streams) / len(LEAD_TIMES)
        problems, fixes, biased_metrics = [], [], []
        for stream, (lead_counts, total_events) in zip(self._streams, summary, strict=True):
            metrics = [name for name in stream.metrics if to_microseconds(dataset.spec.metrics[name].delay) <= 0]
            spikes = dict(_find_spikes(lead_counts, units, total_events, level))
            if not (metrics and spikes):
                continue
            longest = max(spikes)
            lead_time = timedelta(microseconds=int(LEAD_TIMES[longest]))
            units_with_early_events = join_names(
                f"{pluralize(count, 'unit')} in {quote(variant)}"
                for variant, count in zip(dataset.cohort.variants, lead_counts[0, :, longest].tolist(), strict=True)
            )
            problems.append(
                f"Events of the {label_names('metric', metrics)} spike in the {describe_duration(lead_time)} "
                f"before exposure, for {units_with_early_events}."
            )
            delay = format_duration(timedelta(microseconds=min(stream.definition.delay, 0)) - lead_time)
            fixes += [SpecFix(("metrics", name), "delay", delay, guess=True) for name in metrics]
            if any(spikes.values()):
                biased_metrics += metrics
        advice = (
            "If exposure is logged late, those events belong to the experiment but are not counted: set "
            f"{describe_fixes(fixes)}."
        )
        possible_bias = None
        if biased_metrics:
            possible_bias = PossibleBias(
                "One variant has more events just before its exposure is logged.", biased_metrics
            )
        pass_message = "There is no spike of events just before exposure."
        return Finding.from_problems(self.name, problems, pass_message, advice, fixes, possible_bias)


def _select_near_exposure(logs: BlockLogs, log: LogTiming, end: int) -> tuple[Events, Events]:
    """Return the events within the longest lead time before `end`, and those just after exposure."""
    before, after = logs.before(log), logs.after(log)
    return (
        before.where((before["elapsed"] >= end - LEAD_TIMES[-1]) & (before["elapsed"] < end)),
        after.where(after["elapsed"] < LEAD_TIMES[LEAD_TIMES_FOR_ALL_VARIANTS - 1]),
    )


def _find_spikes(lead_counts: Ints, units: Ints, total_events: float, level: float) -> Iterator[tuple[int, bool]]:
    """Yield the index of each lead time before exposure at which events spike, and whether the variants differ in it.

    `lead_counts` holds three cumulative counts by arm and lead time: the units with an event within that time before
    exposure, those events, and the units with an event within that time after exposure.
    """
    units_before, events_before, units_after = lead_counts
    new_units = np.diff(units_before, axis=1, prepend=0)
    rates = np.diff(events_before, axis=1, prepend=0) / np.diff(LEAD_TIMES, prepend=0)
    # The lowest rate at each lead time or any longer one.
    baseline_rates = np.minimum.accumulate(rates[:, ::-1], axis=1)[:, ::-1]
    has_units = units > 0
    for lead in range(len(LEAD_TIMES) - 1):
        is_spike = (rates[:, lead] > SPIKE_RATIO * baseline_rates[:, lead + 1])[has_units]
        proportions = new_units[has_units, lead] / units[has_units]
        variants_differ = independence_p(np.array([new_units[:, lead], units - new_units[:, lead]])) < level
        if (
            variants_differ
            and is_spike[proportions.argmax()]
            and proportions.max() > IMBALANCE_RATIO * proportions.min()
        ):
            yield lead, True
        elif lead < LEAD_TIMES_FOR_ALL_VARIANTS and is_spike.all():
            threshold = max(
                MIN_UNITS_IN_SPIKE,
                MIN_PROPORTION_OF_EVENTS * total_events,
                MIN_RATIO_TO_AFTER * units_after[:, lead].sum(),
            )
            if new_units[:, lead].sum() > threshold:
                yield lead, False
