"""When a readout is taken, and what that means for its data. The engine sees times as whole microseconds."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from liftsift.errors import InputError
from liftsift.spec import Spec
from liftsift.spec.consistency_rules import instant
from liftsift.spec.parsing.field_types import Moment, parse_moment
from liftsift.spec.parsing.time_zones import zone_named
from liftsift.spec.time_periods import Period

AsOf = str | date | datetime | None

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
DAY = timedelta(days=1) // MICROSECOND
HOUR = DAY // 24
# A time this long before all the rest comes from a clock that was never set.
AGES = 20 * 365 * DAY
# A time outside these is taken for a misreading.
EARLIEST, LATEST = ((datetime(year, 1, 1, tzinfo=UTC) - EPOCH) // MICROSECOND for year in (1900, 2200))


@dataclass(frozen=True)
class Timeline:
    """Rows count from `start` up to, but not at, `cutoff`. Days are numbered from 1970-01-01 in `zone`."""

    zone: ZoneInfo
    as_of: datetime
    start: int | None
    cutoff: int
    look: Literal["interim", "final"]

    @classmethod
    def of(cls, spec: Spec, as_of: AsOf = None) -> Timeline:
        zone = zone_named(spec.timezone)
        try:
            moment = datetime.now(zone) if as_of is None else parse_moment(as_of)
            taken = micros(instant(moment, zone, through=True))
            end = micros(instant(spec.end, zone, through=True)) if spec.end else None
        except ValueError as error:
            raise InputError(f"The as-of time: {error}") from None
        except OverflowError:
            raise InputError("The as-of time or `end` is too far in the future. Leave it out instead.") from None
        start = micros(instant(spec.start, zone, through=False)) if spec.start else None
        if start is not None and taken <= start:
            raise InputError(f"The experiment starts on {spec.start}, so there is nothing to read as of {moment}.")
        final = taken >= end if end is not None else not spec.schedule
        shown = taken if isinstance(moment, datetime) and moment.time() != time.max else taken - 1
        cutoff = taken if end is None else min(taken, end)
        return cls(zone, _moment(shown, zone), start, cutoff, "final" if final else "interim")

    def moment(self, at: int) -> datetime:
        return _moment(at, self.zone)

    def wall_clock(self, at: int) -> int:
        """A time as the local clock shows it, on which every day is 24 hours long."""
        return at + offset_at(at, self.zone)

    def day(self, at: int) -> int:
        return self.wall_clock(at) // DAY

    def date(self, day: int) -> date:
        return EPOCH.date() + timedelta(days=day)

    def midnight(self, day: int) -> int:
        """The time at which a day begins."""
        return micros(datetime.combine(self.date(day), time(), self.zone))

    def opening(self, moment: Moment) -> int:
        """When a spec's date or time begins."""
        return micros(instant(moment, self.zone, through=False))

    def closing(self, moment: Moment) -> int:
        """When it is over."""
        return micros(instant(moment, self.zone, through=True))

    def bounds(self, period: Period) -> tuple[int, int]:
        since = self.opening(period.start)
        return since, self.closing(period.end) if period.end else self.midnight(self.day(since) + 1)

    @property
    def future(self) -> int:
        """No row can truly be later than this. A readout that is dated ahead of the clock gets a year."""
        now = micros(datetime.now(UTC))
        return now + DAY if self.cutoff <= now else min(self.cutoff + 366 * DAY, LATEST)

    def text(self, at: int) -> str:
        return f"{self.moment(at):%Y-%m-%d %H:%M}".removesuffix(" 00:00")


def micros(span: datetime | timedelta | None) -> int:
    """A time since the epoch, or a duration, in microseconds. No duration is zero."""
    if span is None:
        return 0
    return (span - EPOCH if isinstance(span, datetime) else span) // MICROSECOND


def offset_at(at: int, zone: ZoneInfo) -> int:
    """How far a zone's clocks are ahead of UTC."""
    return micros(_moment(at, zone).utcoffset())


def _moment(at: int, zone: ZoneInfo) -> datetime:
    return (EPOCH + at * MICROSECOND).astimezone(zone)


def weekday(days: np.ndarray) -> np.ndarray:
    """From Monday as 0. 1970 began on a Thursday."""
    return np.asarray((days + 3) % 7)
