"""The check that an event log's clock agrees with the exposures', by where events pile up around exposure."""

from datetime import timedelta

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import quote
from liftsift.spec.fixes import SpecFix, describe_fixes
from liftsift.spec.parsing.duckdb_time_zones import find_time_zone
from liftsift.spec.parsing.field_types import describe_duration, format_duration
from liftsift.stats.aggregation.sorted_ranges import find_runs
from liftsift.stats.array_types import Ints
from liftsift.tasks.aggregate.events.block_events import BlockLogs, LogTiming
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.events.event_check import EventCheck
from liftsift.tasks.validate.findings import Finding, PossibleBias
from liftsift.timeline import HOUR, offset_at, to_microseconds

# Time since exposure is counted in so many bins of this width on each side, which covers every time zone.
BIN, BINS = HOUR // 4, 64
# A pile has this many times the units of the bins an hour or so to each side and of those at exposure, and this many.
PILE_RATIO, MIN_UNITS_IN_PILE = 4, 30
NEIGHBOURS = np.array([4, 5, 6])
# The zones that keep one offset all year, by minutes, other than whole hours.
PART_HOUR_ZONES = {
    -570: "Pacific/Marquesas",
    210: "Asia/Tehran",
    270: "Asia/Kabul",
    330: "Asia/Kolkata",
    345: "Asia/Kathmandu",
    390: "Asia/Yangon",
    570: "Australia/Darwin",
}


class ClockOffset(EventCheck[dict[str, Ints]]):
    """Looks for the rush of events that follows an exposure, at any other time than just after it."""

    name = "clock_offset"

    def __init__(self, dataset: Dataset) -> None:
        coverage = dataset.cohort.coverage
        # If most units were exposed at once, any busy hour would look like a pile.
        is_spread = (
            coverage and not dataset.unit_table.date_only and 4 * coverage.by_hour.max() < coverage.by_hour.sum()
        )
        logs = [LogTiming.of(dataset, name) for name in dataset.logs] if is_spread else []
        self._logs = [log for log in logs if log.is_timed and not log.date_only]
        self._arms = len(dataset.cohort.variants)

    def summarise(self, logs: BlockLogs) -> dict[str, Ints]:
        """Count, as arms × bins, the units that have an event in each bin."""
        counts = {}
        for log in self._logs:
            before, after, cells = logs.before(log), logs.after(log), []
            for events in (before.where(before["elapsed"] >= -BINS * BIN), after.where(after["elapsed"] < BINS * BIN)):
                starts, _ = find_runs(events["row"], bins := events["elapsed"] // BIN + BINS)
                cells.append(logs.block["arm"].take(events["row"].take(starts)) * 2 * BINS + bins.take(starts))
            by_cell = np.bincount(np.concatenate(cells), minlength=self._arms * 2 * BINS)
            counts[log.name] = by_cell.reshape(self._arms, -1)
        return counts

    def judge(self, engine: Engine, dataset: Dataset, summary: dict[str, Ints]) -> Finding | None:
        if not summary:
            return None
        problems, fixes, metrics = [], list[SpecFix](), list[str]()
        for name, counts in summary.items():
            delays = [to_microseconds(metric.delay) for metric in dataset.spec.metrics_on(name).values()]
            offset = _find_pile(counts.sum(axis=0))
            if offset is None or not delays or max(delays) <= offset < 0:
                continue
            # A pile after exposure at an odd time may be a real response, such as to a reminder.
            if not (own := _suggest_fixes(dataset, name, offset)):
                continue
            gap = describe_duration(timedelta(microseconds=abs(offset)))
            problems.append(
                f"Events in the event log {quote(name)} pile up about {gap} "
                f"{'before' if offset < 0 else 'after'} their units' exposure, and not just after it. "
                "So the two clocks may differ, and events be counted on the wrong side of exposure."
            )
            fixes += own
            metrics += dataset.spec.metrics_on(name)
        advice = (
            "If either source's times are local but state no zone, give that source its `timezone`. "
            f"For this data, {describe_fixes(fixes)} would fit."
        )
        possible_bias = PossibleBias(
            "The clocks of the events and the exposures seem to differ.", metrics, can_hide_effect=True
        )
        pass_message = "Events do not pile up at any offset from exposure, as they would if the clocks differed."
        return Finding.from_problems(self.name, problems, pass_message, advice, fixes, possible_bias)


def _find_pile(counts: Ints) -> int | None:
    """Return the time from exposure at which a narrow pile of units' events begins, if it is not at exposure."""
    inner = counts[NEIGHBOURS[-1] : -NEIGHBOURS[-1]]
    peak = int(NEIGHBOURS[-1] + inner.argmax())
    usual = max(counts[peak - NEIGHBOURS].mean(), counts[peak + NEIGHBOURS].mean(), *counts[BINS - 1 : BINS + 1])
    if counts[peak] < max(PILE_RATIO * usual, MIN_UNITS_IN_PILE):
        return None
    # A visit has events before its exposure too, so the peak may be the bin that ends at a whole hour.
    ends_hour = (peak + 1 - BINS) * BIN % HOUR == 0 and 2 * counts[peak + 1] > counts[peak]
    return (peak + ends_hour - BINS) * BIN


def _suggest_fixes(dataset: Dataset, name: str, offset: int) -> list[SpecFix]:
    """Return the time zone that would move the pile to exposure or else a `delay` that includes an early pile."""
    spec, source = dataset.spec, dataset.spec.events[name]
    current = offset_at(dataset.cohort.first_exposure or 0, find_time_zone(source.timezone or spec.timezone))
    minutes = (current + offset) * 60 // HOUR
    zone = (
        f"Etc/GMT{-minutes // 60:+d}" if minutes % 60 == 0 and -720 <= minutes <= 840 else PART_HOUR_ZONES.get(minutes)
    )
    if zone and dataset.logs[name].provenance.scan.columns[str(source.time)].kind != "instant":
        return [SpecFix.of_source(name, "timezone", zone if minutes else "UTC", guess=True)]
    delay = format_duration(timedelta(microseconds=offset - BIN))
    return [SpecFix(("metrics", metric), "delay", delay, guess=True) for metric in spec.metrics_on(name) if offset < 0]
