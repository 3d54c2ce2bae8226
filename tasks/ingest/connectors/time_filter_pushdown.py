"""Builds a time filter for a database or a lakehouse table, so that it does not send events that are not needed."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import Literal

import pyarrow as pa

from liftsift.formatting import normalize_name
from liftsift.tasks.ingest.connectors.partition_pruning import EPOCH_SECONDS, MARGIN, PartitionFilter
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.timeline import DAY, EPOCH

Clock = Literal["dates", "numbers"]
Bound = date | int

DAY_SECONDS = DAY // 10**6


@dataclass(frozen=True)
class Gap:
    """Values from `low` up to but not at `high` are true times on one `side` of the span."""

    side: str
    low: Bound
    high: Bound


@dataclass(frozen=True)
class Gaps:
    """They are in order, and do not overlap. A row with no time, or a false one, is in none."""

    column: str
    gaps: list[Gap]

    @property
    def sides(self) -> list[str]:
        return list(dict.fromkeys(gap.side for gap in self.gaps))

    def on(self, side: str) -> list[tuple[Bound | None, Bound | None]]:
        return [(gap.low, gap.high) for gap in self.gaps if gap.side == side]

    @property
    def rest(self) -> list[tuple[Bound | None, Bound | None]]:
        """What lies around them. Planners prune by such ranges, where they may not by a negation."""
        return list(zip([None, *(gap.high for gap in self.gaps)], [*(gap.low for gap in self.gaps), None], strict=True))

    def sql(self, column: str, side: str | None = None) -> str:
        """A condition on a quoted `column`, for the rows to keep or for those on one side."""
        tests = [
            " AND ".join(
                f"{column} {sign} {bound if isinstance(bound, int) else repr(bound.isoformat())}"
                for sign, bound in ((">=", low), ("<", high))
                if bound is not None
            )
            for low, high in (self.on(side) if side else self.rest)
        ]
        return " OR ".join(f"({test})" for test in tests + [f"{column} IS NULL"] * (side is None))


def clock_of(kind: pa.DataType) -> Clock | None:
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        return "dates"
    return "numbers" if pa.types.is_integer(kind) else None


def gaps_of(sieve: PartitionFilter | None, clocks: dict[str, Clock | None]) -> Gaps | None:
    """`clocks` has every column, and how its values can be compared with a time."""
    if not (sieve and sieve.column):
        return None
    alike = (
        [sieve.column]
        if sieve.column in clocks
        else [n for n in clocks if normalize_name(n) == normalize_name(sieve.column)]
    )
    if len(alike) != 1 or not clocks[alike[0]] or not (days := _days(sieve.span)):
        return None
    if clocks[alike[0]] == "dates":
        return Gaps(alike[0], [Gap(side, _date(low), _date(high)) for side, low, high in days])
    compact = [Gap(side, *(int(f"{_date(day):%Y%m%d}") for day in ends)) for side, *ends in days]
    ticks = (DAY_SECONDS * 1000**power for power in range(4))
    return Gaps(alike[0], compact + [Gap(side, low * tick, high * tick) for tick in ticks for side, low, high in days])


def _days(span: Span) -> list[tuple[str, int, int]]:
    """Whole days, with a margin for any zone, in the years that every type can hold and every count tells apart."""
    first, last = (int(seconds) // DAY_SECONDS for seconds in EPOCH_SECONDS)
    stretches = (("before", span.ancient, span.since), ("after", span.until, span.future))
    days = [
        (side, max(-(-(since + MARGIN) // DAY), first + 1), min((until - MARGIN) // DAY, last))
        for side, since, until in stretches
        if until is not None
    ]
    return [(side, low, high) for side, low, high in days if low < high]


def _date(day: int) -> date:
    return EPOCH.date() + timedelta(days=day)
