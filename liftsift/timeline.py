"""The time range that a readout covers, and conversions between timestamps, day numbers and dates.

A timestamp is a whole number of microseconds since 1970-01-01 UTC, as in the engine. A day number counts the days
since 1970-01-01 in the experiment's time zone.
"""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from liftsift.errors import InputError
from liftsift.spec import Spec
from liftsift.spec.consistency_rules import to_datetime
from liftsift.spec.parsing.duckdb_time_zones import find_time_zone
from liftsift.spec.parsing.field_types import DateOrTime, parse_date_or_time
from liftsift.spec.phases_and_exclusions import Period

AsOf = str | date | datetime | None

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
# The lengths of a day and of an hour, in microseconds.
DAY = timedelta(days=1) // MICROSECOND
HOUR = DAY // 24
# A timestamp this long before all the others comes from a device whose clock was never set.
UNSET_CLOCK_GAP = 20 * 365 * DAY
# A timestamp outside this range is assumed to have been parsed wrongly.
EARLIEST, LATEST = ((datetime(year, 1, 1, tzinfo=UTC) - EPOCH) // MICROSECOND for year in (1900, 2200))


class NotStartedError(InputError):
    """The as-of time is not after the experiment's `start`."""


def parse_as_of(as_of: AsOf) -> DateOrTime:
    try:
        return parse_date_or_time(as_of)
    except ValueError as error:
        raise InputError(f"The as-of time cannot be used: {error}") from None


@dataclass(frozen=True)
class Timeline:
    """The time range of one readout, in the experiment's time zone."""

    zone: ZoneInfo
    as_of: datetime
    """The as-of time, as it is shown to the user."""
    start: int | None
    """The timestamp from which rows count, if the spec has a `start`."""
    cutoff: int
    """Rows at or after this timestamp are ignored. It is the earlier of the as-of time and the spec's `end`."""
    look: Literal["interim", "final"]
    """Whether this is an interim analysis of a running experiment, or its final analysis."""

    @classmethod
    def of(cls, spec: Spec, as_of: AsOf = None) -> Timeline:
        """Build the timeline of a readout as of a date or time, which is now by default.

        The analysis is final once the spec's `end` is reached. With no `end`, it is final unless there is a `schedule`.
        """
        zone = find_time_zone(spec.timezone)
        requested = datetime.now(zone) if as_of is None else parse_as_of(as_of)
        try:
            as_of_timestamp = to_microseconds(to_datetime(requested, zone, through=True))
            end = to_microseconds(to_datetime(spec.end, zone, through=True)) if spec.end else None
        except ValueError as error:
            raise InputError(f"The as-of time cannot be used: {error}") from None
        except OverflowError:
            raise InputError(
                "The as-of time or the spec's `end` is too far in the future. Give an earlier one, or leave it out."
            ) from None
        start = to_microseconds(to_datetime(spec.start, zone, through=False)) if spec.start else None
        if start is not None and as_of_timestamp <= start:
            raise NotStartedError(
                f"The experiment starts on {spec.start}, so there is nothing to analyse as of {requested}."
            )
        is_final = as_of_timestamp >= end if end is not None else not spec.schedule
        # A whole day ends at the next midnight, but is shown as its own last microsecond, so that the date is right.
        has_time_of_day = isinstance(requested, datetime) and requested.time() != time.max
        displayed = as_of_timestamp if has_time_of_day else as_of_timestamp - 1
        cutoff = as_of_timestamp if end is None else min(as_of_timestamp, end)
        return cls(zone, _to_datetime(displayed, zone), start, cutoff, "final" if is_final else "interim")

    def to_datetime(self, timestamp: int) -> datetime:
        """Convert a timestamp to a datetime in the experiment's time zone."""
        return _to_datetime(timestamp, self.zone)

    def wall_clock(self, timestamp: int) -> int:
        """Shift a timestamp to local clock time, in which every day is 24 hours long despite daylight saving."""
        return timestamp + offset_at(timestamp, self.zone)

    def day(self, timestamp: int) -> int:
        """Return the local day that contains a timestamp, counted in days since 1970-01-01."""
        return self.wall_clock(timestamp) // DAY

    def date(self, day: int) -> date:
        """Convert a day number to a date."""
        return EPOCH.date() + timedelta(days=day)

    def midnight(self, day: int) -> int:
        """Return the timestamp at which the local day with this number begins."""
        return to_microseconds(datetime.combine(self.date(day), time(), self.zone))

    def opening(self, date_or_time: DateOrTime) -> int:
        """Convert a date or time from the spec to a timestamp. A date means the start of that day."""
        return to_microseconds(to_datetime(date_or_time, self.zone, through=False))

    def closing(self, date_or_time: DateOrTime) -> int:
        """Convert a date or time from the spec to a timestamp. A date means the end of that day."""
        return to_microseconds(to_datetime(date_or_time, self.zone, through=True))

    def bounds(self, period: Period) -> tuple[int, int]:
        """Return the timestamps at which a period starts and ends. With no `end`, it ends with its first day."""
        start = self.opening(period.start)
        end = self.closing(period.end) if period.end else self.midnight(self.day(start) + 1)
        return start, end

    @property
    def future(self) -> int:
        """The latest timestamp that a row can plausibly have: a day from now, or a year after a future cutoff."""
        now = to_microseconds(datetime.now(UTC))
        return now + DAY if self.cutoff <= now else min(self.cutoff + 366 * DAY, LATEST)

    def text(self, timestamp: int) -> str:
        """Format a timestamp as a local date and time, or as only a date if it is midnight."""
        return f"{self.to_datetime(timestamp):%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def to_microseconds(value: datetime | timedelta | None) -> int:
    """Convert a datetime to microseconds since the epoch, or a duration to microseconds. None gives zero."""
    if value is None:
        return 0
    duration = value - EPOCH if isinstance(value, datetime) else value
    return duration // MICROSECOND


def offset_at(timestamp: int, zone: ZoneInfo) -> int:
    """Return how many microseconds a time zone's clocks are ahead of UTC at a timestamp."""
    return to_microseconds(_to_datetime(timestamp, zone).utcoffset())


def _to_datetime(timestamp: int, zone: ZoneInfo) -> datetime:
    return (EPOCH + timestamp * MICROSECOND).astimezone(zone)


def weekday(days: np.ndarray) -> np.ndarray:
    """Return the day of the week of each day number, with Monday as 0. Day 0, 1970-01-01, was a Thursday."""
    return np.asarray((days + 3) % 7)
