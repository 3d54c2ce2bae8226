"""Skips the files and row groups of an event log that lie outside the needed time range, without reading their rows."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, time, timedelta
from pathlib import PurePath
from urllib.parse import unquote

import pyarrow.parquet as pq

from liftsift.tasks.ingest.connectors.file_names import partitions_of
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.timeline import DAY, EARLIEST, LATEST, to_microseconds

Period = tuple[int, int]

# Names and footers do not say which zone they are in.
MARGIN = DAY
LONGEST_PARTITION = 366 * DAY
DATE = re.compile(r"(\d{4})(-?)(\d\d)\2(\d\d)(?:[-T _].*)?")
# From 1985 to 2096, the sizes of seconds, milliseconds, microseconds and nanoseconds do not overlap.
EPOCH_SECONDS = (5e8, 4e9)


@dataclass
class PartitionFilter:
    """The time range to read from an event log, and a record of the files and row groups that were skipped.

    `column` is the time column, or None if Parquet statistics cannot be used for it. `beyond` has the sides of the
    range, "before" or "after", on which rows were skipped, and `trusted` those on which folder names alone ruled a file
    out.
    """

    span: Span
    column: str | None
    by_name: bool = True
    beyond: set[str] = field(default_factory=set)
    trusted: set[str] = field(default_factory=set)

    def names(self, names: list[str]) -> list[str]:
        """Return the files that folders such as date=2026-03-01 do not rule out, or all if they rule out every one."""
        sides = {name: self._side_of_folder(*periods) for name, periods in _find_periods(names).items()}
        if all(sides.values()):
            return names
        self.trusted |= set(filter(None, sides.values()))
        self.beyond |= self.trusted
        return [name for name, side in sides.items() if not side]

    def _side_of_folder(self, stated: Period | None, widest: Period | None) -> str | None:
        side = self.side(stated)
        return side if self.by_name and side == self.side(widest) else None

    def is_misled(self, name: str, first: int, last: int) -> bool:
        """Return whether a file's rows leave its folder's period so that skipped files may hold needed rows."""
        since, until = period_of(name) or (first, last)
        return ("before" in self.trusted and last > until + MARGIN) or (
            "after" in self.trusted and first < since - MARGIN
        )

    def groups(self, footers: list[pq.FileMetaData]) -> list[list[int]]:
        """Return each file's row groups that may hold rows of the span, or all if none may."""
        sides = [[self.side(_period(group)) for group in statistics(footer, self.column)] for footer in footers]
        if all(map(all, sides)):
            return [list(range(len(own))) for own in sides]
        self.beyond |= {side for own in sides for side in own if side}
        return [[number for number, side in enumerate(own) if not side] for own in sides]

    def side(self, period: Period | None) -> str | None:
        """Return "before" or "after" if a period lies outside the span, and None if its rows must be read."""
        if period is None or not EARLIEST < period[0] <= period[1] < LATEST:
            return None
        # A period of impossible times is read, so that the checks can count them.
        if period[1] < self.span.earliest_plausible or period[0] > self.span.latest_plausible:
            return None
        if self.span.since is not None and period[1] + MARGIN <= self.span.since:
            return "before"
        return "after" if period[0] - MARGIN >= self.span.until else None


def statistics(footer: pq.FileMetaData, column: str | None) -> list[pq.Statistics | None]:
    """Return a column's statistics in each row group."""
    positions = [n for n, name in enumerate(footer.schema.names) if name == column == footer.schema.column(n).path]
    found = [
        footer.row_group(n).column(positions[0]).statistics if positions else None for n in range(footer.num_row_groups)
    ]
    return [group if group is not None and group.has_min_max else None for group in found]


def _find_periods(names: list[str]) -> dict[str, tuple[Period | None, Period | None]]:
    """Return the period that each file's folders state, and the widest that its rows may cover.

    A folder of a week or a month may be named for its first or last day. So it may reach to the folders beside it.
    """
    stated = {name: (tuple(partitions_of(PurePath(name))), period_of(name)) for name in names}
    widest: dict[object, Period] = {}
    for keys in {keys for keys, _ in stated.values()}:
        periods = sorted({period for own, period in stated.values() if own == keys and period})
        for index, (since, until) in enumerate(periods):
            earliest = periods[index - 1][1] if index else since - LONGEST_PARTITION
            latest = periods[index + 1][0] if index + 1 < len(periods) else until + LONGEST_PARTITION
            widest[keys, (since, until)] = min(earliest, since), max(latest, until)
    return {name: (key[1], widest.get(key)) for name, key in stated.items()}


def period_of(path: str) -> Period | None:
    """Return the period that a path's folders state: the innermost date, or else a `year`, `month` and `day`."""
    pairs = [unquote(part).lower().split("=", 1) for part in PurePath(path).parts[:-1] if "=" in part]
    keys, days = dict(pairs), [at for _, value in pairs if (at := _day(value.upper())) is not None]
    if days:
        return days[-1], days[-1] + DAY
    year, _, month = keys.get("month", "").rpartition("-")
    with suppress(ValueError):
        day = keys.get("day") if month else None
        since = datetime(int(year or keys.get("year", "")), int(month or 1), int(day or 1), tzinfo=UTC)
        until = since + timedelta(days=1) if day else (since + timedelta(days=31 if month else 366)).replace(day=1)
        return to_microseconds(since), to_microseconds(until)
    return None


def _day(text: str) -> int | None:
    with suppress(ValueError):
        if match := DATE.fullmatch(text):
            return to_microseconds(datetime(int(match[1]), int(match[3]), int(match[4]), tzinfo=UTC))
    return None


def _period(statistics: pq.Statistics | None) -> Period | None:
    """Return the period that a row group's statistics cover, or None unless their order is the order of time."""
    try:
        low, high = (statistics.min, statistics.max) if statistics else (None, None)
    except (ValueError, OverflowError):
        return None
    if isinstance(low, date) and isinstance(high, date):
        return _instant(low), _instant(high)
    if isinstance(low, int) and isinstance(high, int):
        for scale in (1, 10**3, 10**6, 10**9):
            if EPOCH_SECONDS[0] * scale <= low <= high <= EPOCH_SECONDS[1] * scale:
                return low * 10**6 // scale, high * 10**6 // scale
    elif not (isinstance(low, str) and isinstance(high, str) and low[:6] == high[:6]):
        return None
    since, until = _day(str(low)), _day(str(high))
    return None if since is None or until is None else (since, until + DAY)


def _instant(value: date) -> int:
    timestamp = value if isinstance(value, datetime) else datetime.combine(value, time())
    return int((timestamp if timestamp.tzinfo else timestamp.replace(tzinfo=UTC)).timestamp() * 1e6)
