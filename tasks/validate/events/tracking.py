"""The check for tracking outages: days on which a metric's events were lost or inflated."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import format_number, pluralize, quote
from liftsift.results import DailyCount
from liftsift.spec.fixes import SpecFix, describe_fixes
from liftsift.stats.aggregation.sorted_ranges import find_runs
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.diagnostics.outage_in_all_arms import find_outages_in_all_arms
from liftsift.stats.diagnostics.outage_in_one_arm import DailyEvents, Outage, find_outages_in_one_arm
from liftsift.tasks.aggregate.events.block_events import BlockLogs
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.events.event_check import EventCheck, EventStream, find_event_days, find_streams
from liftsift.tasks.validate.findings import Finding, PossibleBias
from liftsift.tasks.validate.wording import label_names
from liftsift.timeline import weekday

# The significance level, which is divided among all the tests that the check makes.
TRACKING_ALPHA = 0.004
MAX_DESCRIBED_OUTAGES = 4
# A unit's age is its number of days since exposure. This many ages are told apart.
AGES = 32


@dataclass(frozen=True, eq=False)
class DailyStream:
    """The daily events that some `metrics` share, from one `log`."""

    log: str
    metrics: list[str]
    daily: DailyEvents


class StreamOutage(NamedTuple):
    """A run of days on which the events that some metrics share dropped or surged."""

    stream: DailyStream
    outage: Outage


class _OutagePattern(NamedTuple):
    """What outages in different metrics must share to be described in one sentence. Days are indexes."""

    first: int
    last: int
    arm: int | None
    is_surge: bool


class Tracking(EventCheck[list[Any]]):
    """Counts each metric's events by arm, age and day, and warns of days on which they drop or surge."""

    name = "tracking"

    def __init__(self, dataset: Dataset) -> None:
        self._streams, self._days, self._arms = (
            find_streams(dataset),
            find_event_days(dataset),
            len(dataset.cohort.variants),
        )

    def summarise(self, logs: BlockLogs) -> list[Any]:
        """Count the units by arm and day of entry, and each stream's events.

        Entry days start with that of the oldest age on the first day, and later units are in a last column.
        """
        arm, width = logs.block["arm"].astype(np.intp), len(self._days) + AGES
        entry = np.maximum(logs.block["exposed_day"].astype(np.intp) - self._days.start, 1 - AGES)
        entered = np.bincount(arm * width + np.minimum(entry + AGES - 1, width - 1), minlength=self._arms * width)
        counts = [self._count_events(logs, stream, arm, entry) for stream in self._streams]
        return [entered.reshape(self._arms, width), counts]

    def _count_events(self, logs: BlockLogs, stream: EventStream, arm: Ints, entry: Ints) -> list[Any]:
        """Count events as arms × ages × days, and sum the squares of each unit's number on each day and on all."""
        events, days = (
            stream.without_zeros(logs.after(stream.definition.log, stream.definition.conditions)),
            len(self._days),
        )
        events = events.where((events["day"] >= self._days.start) & (events["day"] < self._days.stop))
        starts, stops = find_runs(events["row"], events["day"])
        row, day, count = (
            events["row"].take(starts),
            events["day"].take(starts) - self._days.start,
            (stops - starts).astype(float),
        )
        cell = (arm.take(row) * AGES + np.clip(day - entry.take(row), 0, AGES - 1)) * days + day
        by_unit = np.bincount(row, count)
        by_cell = np.bincount(cell, count, self._arms * AGES * days).astype(float).reshape(self._arms, AGES, days)
        return [by_cell, np.bincount(day, count * count, days), by_unit @ by_unit]

    def judge(self, engine: Engine, dataset: Dataset, summary: list[Any]) -> Finding | None:
        if not self._streams:
            return None
        entered, counts = summary
        days = len(self._days)
        by_age = [entered[:, AGES - 1 - age :][:, :days] for age in range(AGES - 1)]
        units = np.stack([*by_age, np.cumsum(entered, axis=1)[:, :days]], axis=1).astype(float)
        streams = [
            DailyStream(stream.definition.log.name, stream.metrics, _describe_days(self._days, units, *own))
            for stream, own in zip(self._streams, counts, strict=True)
        ]
        outages = _find_outages(dataset, self._days, streams)
        finding = _report_outages(dataset, self._days, outages)
        return replace(finding, daily_counts=_list_daily_counts(dataset, self._days, streams, outages))


def _describe_days(
    days: range, units: Floats, events: Floats, daily_squares: Floats, total_squares: float
) -> DailyEvents:
    """Add to the counts how much a unit's events cluster within a day, and across days."""
    counts, within_days = events.sum(axis=(0, 1)), daily_squares.sum()
    max_across_days = np.sqrt(daily_squares).sum() ** 2 - within_days
    persistence = float(np.clip((total_squares - within_days) / max(max_across_days, 1), 0, 1))
    dispersion = np.where(counts > 0, daily_squares / np.maximum(counts, 1), max(within_days / max(counts.sum(), 1), 1))
    return DailyEvents(events, units, dispersion, persistence, weekday(np.array(days)))


def _find_outages(dataset: Dataset, day_range: range, streams: list[DailyStream]) -> list[StreamOutage]:
    """Return the runs of days on which a metric's events dropped or surged, in one variant or in all of them."""
    timeline, treatment_arms = dataset.timeline, range(1, len(dataset.cohort.variants))
    days = np.array(day_range)
    is_included = np.ones(len(days), dtype=bool)
    for since, until in map(timeline.bounds, dataset.spec.exclude or ()):
        is_included &= (days < timeline.day(since)) | (days > timeline.day(until - 1))
    stream_outages = []
    for stream in streams:
        level, coverage = TRACKING_ALPHA / len(streams), dataset.logs[stream.log].coverage
        outages: list[Outage] = []
        for arm in treatment_arms:
            outages += find_outages_in_one_arm(stream.daily, arm, is_included, level / len(treatment_arms))
        # An event log's last day may be partial. That spoils a comparison between days, but not between variants.
        is_comparable = is_included & (days < (timeline.day(coverage.last) if coverage else 0))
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


def _report_outages(dataset: Dataset, days: range, outages: list[StreamOutage]) -> Finding:
    """Warn of tracking outages, and suggest an `exclude` for their days. One in a single variant is a possible bias."""
    dates = [str(dataset.timeline.date(day)) for day in days]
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


def _list_daily_counts(
    dataset: Dataset, days: range, streams: list[DailyStream], outages: list[StreamOutage]
) -> list[DailyCount]:
    """Return each metric's daily events in each variant, with the days of outages flagged."""
    dates, rows = [dataset.timeline.date(day) for day in days], []
    for stream in streams:
        counts = stream.daily.events.sum(axis=1).astype(int)
        flagged = np.zeros(counts.shape, dtype=bool)
        for outage in (outage for own, outage in outages if own is stream):
            flagged[slice(None) if outage.arm is None else outage.arm, outage.first : outage.last + 1] = True
        by_day = list(zip(dates, counts.T.tolist(), flagged.T.tolist(), strict=True))
        rows += [
            DailyCount(date=date, metric=name, variant=variant, count=day_counts[arm], flagged=day_flags[arm])
            for name in stream.metrics
            for date, day_counts, day_flags in by_day
            for arm, variant in enumerate(dataset.cohort.variants)
        ]
    return rows
