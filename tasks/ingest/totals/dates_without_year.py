"""Parses the dates in a table of totals that was written for people: with no year, or with a row called "Total"."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, date, datetime
from itertools import pairwise

from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.spec import Spec
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.totals.text_cells import TOTAL
from liftsift.timeline import Timeline

MAX_DAYS, YEARS_BACK, LEAP_YEAR = 400, 40, 2000
WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
WEEKDAY = rf"(?i)\b({'|'.join(WEEKDAYS)})[a-z]*\b"
FORMS = ("%b %d", "%B %d", "%d %b", "%d %B")


def parse_without_year(text: str, form: str | None = None) -> date | None:
    """Parse a day such as "Sat, Oct 11", as if in a leap year. Return None if it is not such a day."""
    if not form:
        text = " ".join(re.sub(rf"{WEEKDAY}|[,.-]|(?<=\d)(st|nd|rd|th)\b", " ", text).split())
    for candidate in [form] if form else FORMS:
        with suppress(ValueError, re.error):
            return datetime.strptime(f"{text} {LEAP_YEAR}", f"{candidate} %Y").replace(tzinfo=UTC).date()
    return None


def with_full_dates(engine: Engine, scan: Scan, spec: Spec, timeline: Timeline) -> tuple[Scan, bool]:
    """Return the scan with a year in each date, and whether any year had to be added.

    A row whose date is a word such as "Total" gets no date.
    """
    name, form = spec.units.time, spec.units.time_format
    if not name or (column := scan.columns[name]).kind != "text":
        return scan, False
    day = sql("CASE WHEN NOT regexp_full_match($text, $total) THEN $text END", text=values.text(column), total=TOTAL)
    distinct = f"SELECT DISTINCT $day FROM {scan.view} WHERE $day IS NOT NULL ORDER BY 1 LIMIT {MAX_DAYS}"
    texts = [text for (text,) in engine.rows(sql(distinct, day=day))]
    days = {text: found for text in texts if (found := parse_without_year(text, form))}
    if yearless := len(days) > len(texts) / 2:
        dates = _add_years(days, spec, timeline, f"{scan.label}: column {quote(name)}")
        dated = exp.case(day)
        for text, full_date in dates.items():
            dated = dated.when(exp.Literal.string(text), exp.Literal.string(full_date.isoformat()))
        day = dated.else_(day.copy())
        hint = "" if spec.start or spec.end else " (set `start` to choose another year)"
        year = min(dates.values()).year
        scan.notes.add(f"the dates in {quote(name)} have no year, so the first is taken to be in {year}{hint}")

    query = sql(f"SELECT * EXCLUDE ({column.sql}), $day AS {column.sql}", day=day).assert_is(exp.Select)
    return replace(scan.select(engine, query), arrow_chunks=None), yearless


def _add_years(days: dict[str, date], spec: Spec, timeline: Timeline, subject: str) -> dict[str, date]:
    """Pick a year that fits any weekdays: the nearest to the spec's dates, or else the latest that has begun."""
    stated, first = spec.start or spec.end, _find_first_day(sorted(set(days.values())))
    anchor = timeline.to_datetime(timeline.opening(stated)).date() if stated else timeline.as_of.date()
    fitting = []
    for year in range(anchor.year - (1 if stated else YEARS_BACK), anchor.year + 1 + bool(stated)):
        with suppress(ValueError):
            dates = {text: day.replace(year=year + (day < first)) for text, day in days.items()}
            weekdays = ((re.search(WEEKDAY, text), WEEKDAYS[day.weekday()]) for text, day in dates.items())
            fits_weekdays = all(not written or written[1].lower() == true for written, true in weekdays)
            if fits_weekdays and (stated or min(dates.values()) <= anchor):
                fitting.append(dates)
    if not fitting:
        raise InputError(
            f"{subject} has days with no year, such as {quote(next(iter(days)))}, "
            f"and they fit no year {'around' if stated else 'up to'} {anchor.year}.\n"
            "Set the spec's `start` to a date in the right year, or add the year to each date."
        )
    return min(fitting, key=lambda dates: min(abs(day - anchor) for day in dates.values()))


def _find_first_day(days: Sequence[date]) -> date:
    """Return the first day, which follows the longest gap, since a test may run through New Year."""
    around = [days[-1].toordinal() - 366, *(day.toordinal() for day in days)]
    return date.fromordinal(max(pairwise(around), key=lambda pair: pair[1] - pair[0])[1])
