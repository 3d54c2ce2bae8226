"""Builds a time filter for a database or a lakehouse table, so that it does not send events that are not needed."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import date, timedelta
from functools import partial
from itertools import pairwise
from operator import mul
from typing import Any, Literal, NamedTuple

import pyarrow as pa

from liftsift.formatting import normalize_name
from liftsift.tasks.ingest.connectors.partition_pruning import EPOCH_SECONDS, MARGIN, PartitionFilter
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.timeline import DAY, EPOCH

Clock = Literal["dates", "numbers", "small numbers"]
Bound = date | int

DAY_SECONDS = DAY // 10**6
FIRST_DAY, LAST_DAY = (int(seconds) // DAY_SECONDS for seconds in EPOCH_SECONDS)
# Earlier days than so many are not told apart, since each may need an open file.
MAX_DAYS = 400


@dataclass(frozen=True)
class SkippedRange:
    """A range of times that need not be read, from `low` up to but excluding `high`, on one `side` of the span."""

    side: str
    low: Bound
    high: Bound


class Partition(NamedTuple):
    """The rows whose time is from `low` up to but not at `high` or, if `is_null`, missing. By default, all rows."""

    low: Bound | None = None
    high: Bound | None = None
    is_null: bool = False
    day: int | None = None
    """The number of the day that it covers, if it is exactly one."""

    def is_settled(self, at_seconds: float, settled_after: timedelta | None) -> bool:
        """Return whether its day had been over for so long at some time, in whatever time zone it is."""
        if self.day is None or settled_after is None:
            return False
        return at_seconds >= ((self.day + 1) * DAY + MARGIN) / 1e6 + settled_after.total_seconds()


@dataclass(frozen=True)
class SkippedRanges:
    """The ranges of a time `column` that need not be read, in order. Missing and impossible times are in none."""

    column: str
    ranges: list[SkippedRange]
    midnights: dict[Bound, int]
    """The values at which the needed days begin, with the days' numbers."""

    @property
    def sides(self) -> list[str]:
        return list(dict.fromkeys(gap.side for gap in self.ranges))

    def on(self, side: str) -> list[tuple[Bound | None, Bound | None]]:
        return [(gap.low, gap.high) for gap in self.ranges if gap.side == side]

    @property
    def rest(self) -> list[tuple[Bound | None, Bound | None]]:
        """The ranges between the skipped ones. Query planners prune by these, where they may not by a negation."""
        return list(
            zip([None, *(gap.high for gap in self.ranges)], [*(gap.low for gap in self.ranges), None], strict=True)
        )

    @property
    def partitions(self) -> list[Partition]:
        """The rows to read, in order of time, with each needed day apart. Those with no time come last."""
        partitions = []
        days: dict[Any, int] = self.midnights
        for low, high in self.rest:
            within = [at for at in days if (low is None or low < at) and (high is None or at < high)]
            for start, stop in pairwise([low, *sorted(within), high]):
                is_one_day = start in days and days.get(stop) == days[start] + 1
                partitions.append(Partition(start, stop, day=days[start] if is_one_day else None))
        return [*partitions, Partition(is_null=True)]

    def sql(self, column: str, side: str | None = None) -> str:
        """Return a condition on a quoted `column`, for the rows to keep or for those on one side of the range."""
        return partitions_sql(column, [Partition(*ends) for ends in self.on(side)] if side else self.partitions)


def partitions_sql(column: str, partitions: list[Partition]) -> str:
    """Return a condition on a quoted column for the rows of some partitions, which are in order."""
    ranges: list[list[Bound | None]] = []
    for low, high, *_ in (partition for partition in partitions if not partition.is_null):
        if ranges and ranges[-1][1] == low:
            ranges[-1][1] = high
        else:
            ranges.append([low, high])
    tests = [
        " AND ".join(f"{column} {sign} {_literal(end)}" for sign, end in ((">=", low), ("<", high)) if end is not None)
        for low, high in ranges
    ]
    if partitions[-1].is_null:
        tests.append(f"{column} IS NULL")
    return " OR ".join(f"({test or '1 = 1'})" for test in tests)


def partition_number_sql(column: str, partitions: list[Partition], first: int = 0) -> str:
    """Return SQL for the position of a row's partition, by a binary search with the comparisons that select it."""
    if len(partitions) == 1:
        return str(first)
    middle = len(partitions) - 1 if partitions[-1].is_null else len(partitions) // 2
    is_later = partitions_sql(column, [partitions[middle]._replace(high=None)])
    earlier = partition_number_sql(column, partitions[:middle], first)
    later = partition_number_sql(column, partitions[middle:], first + middle)
    return f"CASE WHEN {is_later} THEN {later} ELSE {earlier} END"


def _literal(bound: Bound) -> str:
    return str(bound) if isinstance(bound, int) else repr(bound.isoformat())


def clock_of(kind: pa.DataType) -> Clock | None:
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return "dates"
    if not pa.types.is_integer(kind) or kind.bit_width < 32:
        return None
    return "numbers" if kind.bit_width > 32 else "small numbers"


def find_skipped_ranges(
    partition_filter: PartitionFilter | None, clocks: dict[str, Clock | None]
) -> SkippedRanges | None:
    """Return the times that need not be read. `clocks` says for every column how its values compare with a time."""
    if not (partition_filter and partition_filter.column):
        return None
    alike = (
        [partition_filter.column]
        if partition_filter.column in clocks
        else [n for n in clocks if normalize_name(n) == normalize_name(partition_filter.column)]
    )
    if len(alike) != 1 or not clocks[alike[0]] or not (days := _find_days_to_skip(partition_filter.span)):
        return None
    span, scales = partition_filter.span, SCALES[str(clocks[alike[0]])]
    last = min(-(-(span.until + MARGIN) // DAY), LAST_DAY)
    needed = range(0) if span.since is None else range(max((span.since - MARGIN) // DAY, FIRST_DAY), last + 1)
    return SkippedRanges(
        alike[0],
        [SkippedRange(side, scale(low), scale(high)) for scale in scales for side, low, high in days],
        {scale(day): day for scale in scales for day in needed[-MAX_DAYS:]},
    )


def _find_days_to_skip(span: Span) -> list[tuple[str, int, int]]:
    """Return the side, first day and end of each range to skip, with a margin for any time zone.

    They are limited to the years in which seconds, milliseconds and finer counts can be told apart.
    """
    stretches = (("before", span.earliest_plausible, span.since), ("after", span.until, span.latest_plausible))
    days = [
        (side, max(-(-(since + MARGIN) // DAY), FIRST_DAY + 1), min((until - MARGIN) // DAY, LAST_DAY))
        for side, since, until in stretches
        if until is not None
    ]
    return [(side, low, high) for side, low, high in days if low < high]


def _date(day: int) -> date:
    return EPOCH.date() + timedelta(days=day)


# The ways in which a column may write the start of a day: as a date, as YYYYMMDD, or in seconds or finer since 1970.
NUMBERS: list[Callable[[int], Bound]] = [
    lambda day: int(f"{_date(day):%Y%m%d}"),
    *(partial(mul, DAY_SECONDS * 1000**power) for power in range(4)),
]
SCALES: dict[str, list[Callable[[int], Bound]]] = {"dates": [_date], "numbers": NUMBERS, "small numbers": NUMBERS[:2]}
