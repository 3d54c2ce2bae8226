"""Checks on when each metric's events were logged: days of lost or inflated tracking, and events before exposure."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from typing import NamedTuple

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import format_number, join_names, pluralize, quote
from liftsift.results import DailyCount
from liftsift.spec.fixes import SpecFix, describe_fixes
from liftsift.spec.parsing.field_types import describe_duration, format_duration
from liftsift.stats.array_types import Ints
from liftsift.stats.diagnostics.allocation_change import independence_p
from liftsift.stats.diagnostics.outage_in_all_arms import find_outages_in_all_arms
from liftsift.stats.diagnostics.outage_in_one_arm import Outage, find_outages_in_one_arm
from liftsift.tasks.aggregate.event_diagnostics import LEAD_TIMES, MOST_DAYS, EventDiagnostics, EventStream
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding, PossibleBias
from liftsift.tasks.validate.wording import label_names
from liftsift.timeline import to_microseconds

# Significance levels, each divided among all the tests that its check makes.
TRACKING_ALPHA = 0.004
EARLY_EVENTS_ALPHA = 0.001
MAX_DESCRIBED_OUTAGES = 4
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


class StreamOutage(NamedTuple):
    """A run of days on which the events that some metrics share dropped or surged."""

    stream: EventStream
    outage: Outage


class _OutagePattern(NamedTuple):
    """What outages in different metrics must share to be described in one sentence. Days are indexes."""

    first: int
    last: int
    arm: int | None
    is_surge: bool


def find_outages(dataset: Dataset, diagnostics: EventDiagnostics) -> list[StreamOutage]:
    """Return the runs of days on which a metric's events dropped or surged, in one variant or in all of them."""
    timeline, treatment_arms = dataset.timeline, range(1, len(dataset.cohort.variants))
    days = np.array(diagnostics.days)
    is_included = np.ones(len(days), dtype=bool)
    for since, until in map(timeline.bounds, dataset.spec.exclude or ()):
        is_included &= (days < timeline.day(since)) | (days > timeline.day(until - 1))
    stream_outages = []
    for stream in diagnostics.streams:
        level, extent = TRACKING_ALPHA / len(diagnostics.streams), dataset.logs[stream.log].extent
        outages: list[Outage] = []
        for arm in treatment_arms:
            outages += find_outages_in_one_arm(stream.daily, arm, is_included, level / len(treatment_arms))
        # An event log's last day may be partial. That spoils a comparison between days, but not between variants.
        is_comparable = is_included & (days < (timeline.day(extent.last) if extent else 0))
        for outage in outages:
            is_comparable[outage.first : outage.last + 1] = False
        outages += find_outages_in_all_arms(stream.daily, is_comparable, level)
        stream_outages += [StreamOutage(stream, outage) for outage in _merge_adjacent(outages)]
    return stream_outages


def _merge_adjacent(outages: list[Outage]) -> list[Outage]:
    """Merge outages that overlap or touch, in the same arm and direction, averaging their sizes over their days.

    An outage in control is found once against each treatment, and a partial day apart from the whole days beside it.
    """

    def sort_key(outage: Outage) -> tuple[bool, int | None, bool, int, int]:
        return outage.arm is None, outage.arm, outage.factor > 1, outage.first, -outage.last

    merged: list[Outage] = []
    for outage in sorted(outages, key=sort_key):
        previous = merged[-1] if merged else None
        if (
            previous is not None
            and (outage.arm, outage.factor > 1) == (previous.arm, previous.factor > 1)
            and outage.first <= previous.last + 1
        ):
            lengths = [previous.last - previous.first + 1, outage.last - outage.first + 1]
            factor = float(np.average([previous.factor, outage.factor], weights=lengths))
            merged[-1] = replace(previous, last=max(previous.last, outage.last), factor=factor)
        else:
            merged.append(outage)
    return merged


def check_tracking(dataset: Dataset, diagnostics: EventDiagnostics, outages: list[StreamOutage]) -> Finding | None:
    """Warn of tracking outages, and suggest an `exclude` for their days. One in a single variant is a possible bias."""
    if not diagnostics.streams:
        return None
    dates = [str(dataset.timeline.date(day)) for day in diagnostics.days]
    by_pattern: dict[_OutagePattern, list[StreamOutage]] = {}
    for stream, outage in outages:
        pattern = _OutagePattern(outage.first, outage.last, outage.arm, is_surge=outage.factor > 1)
        by_pattern.setdefault(pattern, []).append(StreamOutage(stream, outage))
    problems = [_describe_outages(group, dates, dataset.cohort.variants) for group in by_pattern.values()]
    if (undescribed := len(problems) - MAX_DESCRIBED_OUTAGES) > 0:
        problems[MAX_DESCRIBED_OUTAGES:] = [f"The report's chart shows {pluralize(undescribed, 'more such period')}."]

    fixes = []
    if outages:
        excluded = [period.model_dump(mode="json", exclude_none=True) for period in dataset.spec.exclude or ()]
        for first, last in sorted({(pattern.first, pattern.last) for pattern in by_pattern}):
            excluded.append({"start": dates[first], "end": dates[last]})
        fixes.append(SpecFix((), "exclude", excluded, guess=True))

    if biased_metrics := [name for stream, outage in outages if outage.arm is not None for name in stream.metrics]:
        consequence = "A change in only one variant looks like an effect."
        possible_bias = PossibleBias(
            "On some days, the number of events changed sharply in only one variant, so its tracking may be faulty.",
            biased_metrics,
        )
    else:
        consequence = "The comparison between the variants stays fair, but their totals are distorted."
        possible_bias = None
    advice = (
        f"{consequence} The data cannot tell faulty tracking from a real change, such as a broken product. "
        f"If the tracking was faulty, leave those days out with {describe_fixes(fixes)}."
    )
    pass_message = "No metric's events drop or surge on any day."
    return Finding.from_problems("tracking", problems, pass_message, advice, fixes, possible_bias)


def _describe_outages(outages: list[StreamOutage], dates: list[str], variants: list[str]) -> str:
    """Return one sentence for outages that have the same days, arm and direction. It gives the size of the first."""
    outage = outages[0].outage
    metrics = label_names("metric", (name for stream, _ in outages for name in stream.metrics))
    first, last = dates[outage.first], dates[outage.last]
    when = f"On {first}" if first == last else f"From {first} to {last}"
    if outage.factor > 1:
        change = f"surged to {format_number(outage.factor, digits=2)} times"
    else:
        change = f"fell to {outage.factor:.0%} of"
    where = "in all variants" if outage.arm is None else f"in the variant {quote(variants[outage.arm])} alone"
    return f"{when}, the events of the {metrics} {change} their usual number, {where}."


def count_by_day(dataset: Dataset, diagnostics: EventDiagnostics, outages: list[StreamOutage]) -> list[DailyCount]:
    """Return each variant's daily exposures, then each metric's daily events with the days of outages flagged."""
    timeline, cohort = dataset.timeline, dataset.cohort
    rows: list[DailyCount] = []
    if dataset.spec.units.time and cohort.extent:
        for day in range(timeline.day(cohort.extent.first), timeline.day(cohort.extent.last) + 1)[-MOST_DAYS:]:
            exposures = cohort.entries.counts[cohort.entries.day == day].sum(axis=0).tolist()
            rows += [
                DailyCount(date=timeline.date(day), metric=None, variant=variant, count=count, flagged=False)
                for variant, count in zip(cohort.variants, exposures, strict=True)
            ]
    for stream in diagnostics.streams:
        counts = stream.daily.events.sum(axis=1).astype(int)
        flagged = np.zeros(counts.shape, dtype=bool)
        for outage_stream, outage in outages:
            if outage_stream is stream:
                arms = slice(None) if outage.arm is None else outage.arm
                flagged[arms, outage.first : outage.last + 1] = True
        for name in stream.metrics:
            for day_index, day in enumerate(diagnostics.days):
                rows += [
                    DailyCount(
                        date=timeline.date(day),
                        metric=name,
                        variant=variant,
                        count=int(counts[arm, day_index]),
                        flagged=bool(flagged[arm, day_index]),
                    )
                    for arm, variant in enumerate(cohort.variants)
                ]
    return rows


def check_early_events(engine: Engine, dataset: Dataset, diagnostics: EventDiagnostics) -> Finding | None:
    """Check for a spike of events just before exposure, a sign that exposure is logged late, and suggest a `delay`.

    A metric with a positive `delay` is skipped, since it ignores the time around exposure anyway.
    """
    streams = [
        (stream, stream.near_exposure_counts)
        for stream in diagnostics.streams
        if stream.near_exposure_counts is not None
    ]
    if not streams:
        return None
    units, level = np.array(dataset.cohort.units), EARLY_EVENTS_ALPHA / len(streams) / len(LEAD_TIMES)
    problems, fixes, biased_metrics = [], [], []
    for stream, lead_counts in streams:
        metrics = [name for name in stream.metrics if to_microseconds(dataset.spec.metrics[name].delay) <= 0]
        spikes = dict(_find_spikes(lead_counts, units, stream.daily.events.sum(), level))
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
        delay = format_duration(timedelta(microseconds=stream.opens) - lead_time)
        fixes += [SpecFix(("metrics", name), "delay", delay, guess=True) for name in metrics]
        if any(spikes.values()):
            biased_metrics += metrics
    advice = (
        "If exposure is logged late, those events belong to the experiment but are not counted: set "
        f"{describe_fixes(fixes)}."
    )
    possible_bias = None
    if biased_metrics:
        possible_bias = PossibleBias("One variant has more events just before its exposure is logged.", biased_metrics)
    pass_message = "There is no spike of events just before exposure."
    return Finding.from_problems("early_events", problems, pass_message, advice, fixes, possible_bias)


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
