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


def without_year(text: str, form: str | None = None) -> date | None:
    """Parse a day such as "Sat, Oct 11", as if in a leap year."""
    bare = " ".join(re.sub(rf"{WEEKDAY}|[,.-]|(?<=\d)(st|nd|rd|th)\b", " ", text).split())
    for written, each in [(text, form)] if form else [(bare, each) for each in FORMS]:
        with suppress(ValueError, re.error):
            return datetime.strptime(f"{written} {LEAP_YEAR}", f"{each} %Y").replace(tzinfo=UTC).date()
    return None


def with_plain_days(engine: Engine, scan: Scan, spec: Spec, timeline: Timeline) -> tuple[Scan, bool]:
    """Return the scan with whole dates, and no time in a row of totals.

    Also return whether the dates were rewritten.
    """
    name, form = spec.units.time, spec.units.time_format
    if not name or (column := scan.columns[name]).kind != "text":
        return scan, False
    day = sql("CASE WHEN NOT regexp_full_match($text, $total) THEN $text END", text=values.text(column), total=TOTAL)
    query = f"SELECT DISTINCT $day FROM {scan.view} WHERE $day IS NOT NULL ORDER BY 1 LIMIT {MAX_DAYS}"
    texts = [text for (text,) in engine.rows(sql(query, day=day))]
    days = {text: found for text in texts if (found := without_year(text, form))}
    if yearless := len(days) > len(texts) / 2:
        dates = _dated(days, spec, timeline, f"{scan.label}: column {quote(name)}")
        dated = exp.case(day)
        for text, each in dates.items():
            dated = dated.when(exp.Literal.string(text), exp.Literal.string(each.isoformat()))
        day = dated.else_(day.copy())
        hint = "" if spec.start or spec.end else " (set `start` to choose another year)"
        year = min(dates.values()).year
        scan.notes.add([f"the dates in {quote(name)} have no year, so the first is taken to be in {year}{hint}"])

    def view(of: str) -> str:
        return engine.view(sql(f"SELECT * EXCLUDE ({column.sql}), $day AS {column.sql} FROM {of}", day=day))

    return replace(
        scan, view=view(scan.view), unpruned_view=scan.unpruned_view and view(scan.unpruned_view), pieces=None
    ), yearless


def _dated(days: dict[str, date], spec: Spec, timeline: Timeline, subject: str) -> dict[str, date]:
    """Pick a year that fits any weekdays: the nearest to the spec's dates, or else the latest that has begun."""
    stated, first = spec.start or spec.end, _first(sorted(set(days.values())))
    anchor = timeline.to_datetime(timeline.opening(stated)).date() if stated else timeline.as_of.date()
    fitting = []
    for year in range(anchor.year - (1 if stated else YEARS_BACK), anchor.year + 1 + bool(stated)):
        with suppress(ValueError):
            dates = {text: day.replace(year=year + (day < first)) for text, day in days.items()}
            named = ((re.search(WEEKDAY, text), each) for text, each in dates.items())
            if all(not word or word[1].lower() == WEEKDAYS[each.weekday()] for word, each in named):
                fitting += [dates] * bool(stated or min(dates.values()) <= anchor)
    if not fitting:
        raise InputError(
            f"{subject} has days with no year, such as {quote(next(iter(days)))}, "
            f"and they fit no year {'around' if stated else 'up to'} {anchor.year}.\n"
            "Set the spec's `start` to a date in the right year, or add the year to each date."
        )
    return min(fitting, key=lambda dates: min(abs(each - anchor) for each in dates.values()))


def _first(days: Sequence[date]) -> date:
    """Return the first day, which follows the longest gap, since a test may run through New Year."""
    around = [days[-1].toordinal() - 366, *(day.toordinal() for day in days)]
    return date.fromordinal(max(pairwise(around), key=lambda pair: pair[1] - pair[0])[1])
