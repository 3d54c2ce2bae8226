"""Detects the format of a date or time column, and builds the SQL that reads it as timestamps."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import duckdb
from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.errors import InputError
from liftsift.formatting import format_percent, quote
from liftsift.spec.parsing.duckdb_time_zones import find_time_zone
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.tasks.ingest.raw_source import first_line
from liftsift.tasks.ingest.values.source_column import Column
from liftsift.timeline import DAY, offset_at

SAMPLE_ROWS = 2_000
MAX_STEADY_DAYS = 800
# A log holds dates if its times are mostly midnight, and may hold both kinds if many are.
MOSTLY, MANY, MIN_FOR_A_SHARE = 0.9, 0.4, 100
DAY_NUMBERS, EPOCH = "day numbers", "Unix time"
CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
MONTH_FIRST, DAY_FIRST = "month/day/year", "day/month/year"
# Two digits come first, since %Y would take them for a year of antiquity.
FORMS = {
    MONTH_FIRST: ("%m/%d/%y", "%m/%d/%Y", "%m-%d-%Y"),
    DAY_FIRST: ("%d/%m/%y", "%d/%m/%Y", "%d-%m-%Y"),
    "day.month.year": ("%d.%m.%y", "%d.%m.%Y"),
    "year.month.day": ("%Y.%m.%d",),
    "named months": tuple(
        form.replace("%b", month)
        for form in ("%d-%b-%y", "%d-%b-%Y", "%d %b %Y", "%b %d %Y", "%d%b%Y", "%a %d %b %Y", "%A %b %d %Y")
        for month in ("%b", "%B")
    ),
}


@dataclass(frozen=True)
class Reading:
    """One way to read a column. Each value is a wall-clock time or an instant; the other expression is NULL."""

    description: str
    wall: exp.Expr
    instant: exp.Expr

    @property
    def local(self) -> exp.Expr:
        """The wall-clock time in UTC."""
        return self.local_in("UTC")

    def local_in(self, zone: str) -> exp.Expr:
        """Return the wall-clock time, or NULL if it is implausible, as the year 26 from a two-digit year is."""
        local = _either(self.wall, wall_clock(self.instant, zone))
        return sql("CASE WHEN $t BETWEEN '1900-01-01'::TIMESTAMP AND '2200-01-01'::TIMESTAMP THEN $t END", t=local)


@dataclass(frozen=True)
class Times:
    """`typed.value` is an instant. A date stands for the start of its day in the spec's zone."""

    typed: values.Typed
    date_only: bool
    description: str
    warnings: list[str]


@dataclass(frozen=True)
class Zones:
    """That of the source's times which state none, and the spec's. Most of the times are within any `span`."""

    source: str
    spec: str
    span: Span | None = None


def wall_clock(instant: exp.Expr, zone: str) -> exp.Expr:
    """UTC needs no calendar, which would cost more than all the rest of reading a log."""
    return (
        sql("make_timestamp($t)", t=microseconds(instant))
        if zone == "UTC"
        else sql("timezone($zone, $t)", t=instant, zone=zone)
    )


def microseconds(instant: exp.Expr) -> exp.Expr:
    """Return an instant as microseconds since 1970, without a round trip if it was made from them."""
    is_made = isinstance(instant, exp.Anonymous) and instant.name.lower() == "make_timestamptz"
    return instant.expressions[0] if is_made else sql("epoch_us($t)", t=instant)


def _instant(wall: exp.Expr, zone: str, span: Span | None) -> exp.Expr:
    """Within the span, only the days around a change of the clocks need a calendar."""
    if zone == "UTC":
        return sql("make_timestamptz(epoch_us($t))", t=wall)
    steady = exp.case()
    for first, last, offset in _steady_stretches(zone, span) if span else ():
        test = sql(f"epoch_us($t) BETWEEN {first} AND {last}", t=wall)
        steady = steady.when(test, sql(f"make_timestamptz(epoch_us($t) - ({offset}))", t=wall))
    by_calendar = sql("timezone($zone, $t)", t=wall, zone=zone)
    return steady.else_(by_calendar) if steady.args["ifs"] else by_calendar


def _steady_stretches(zone: str, span: Span) -> Iterator[tuple[int, int, int]]:
    since = span.until - MAX_STEADY_DAYS * DAY if span.since is None else span.since
    marks = range(since - 3 * DAY, min(span.until, since + MAX_STEADY_DAYS * DAY) + 4 * DAY, DAY)
    for offset, alike in groupby(marks, key=lambda mark: offset_at(mark, find_time_zone(zone))):
        first, *rest = alike
        if rest:
            yield first + offset + DAY // 8, rest[-1] + offset - DAY // 8, offset


def read_times(
    engine: Engine,
    relation: str,
    label: str,
    name: str,
    column: Column,
    *,
    form: str | None,
    zones: Zones,
    is_log: bool = False,
) -> Times:
    """Read a column by its type, by the strptime format `form`, or by the one format that fits it."""
    if column.kind == "instant":
        reading = Reading("", _no("TIMESTAMP"), sql(f"{column.sql}::TIMESTAMPTZ"))
    elif column.kind == "local time":
        reading = Reading("", sql(f"{column.sql}::TIMESTAMP"), _no("TIMESTAMPTZ"))
    elif form:
        reading = _given(engine, label, values.text(column), form)
    else:
        reading = _detected(engine, relation, label, name, column)
    # Parsing text again for each stretch of the span would cost more than it saves.
    typed_span = None if column.kind == "text" else zones.span
    clocks = dict.fromkeys(
        map(reading.local_in, (zones.spec, "UTC") if reading.instant.find(exp.Column) else (zones.spec,))
    )
    dates, share = _midnights(engine, relation, column, list(clocks), is_log=is_log)
    date_only = share >= (MOSTLY if is_log else 1)
    timed = _either(reading.instant, _instant(reading.wall, zones.source, typed_span))
    instant = _instant(dates, zones.spec, typed_span) if date_only else timed
    unreadable = sql(
        "CASE WHEN $t IS NULL THEN $filled ELSE FALSE END", t=reading.local, filled=values.has_value(column)
    )
    fix = "Correct them, or give their format as the source's `time_format`"
    description = (
        "times"
        if not date_only
        else "dates with no time of day"
        if share == 1
        else "dates, though a few have a time of day"
    )
    warnings = [
        f"has day numbers in {quote(name)}, which were read as days since 1970. "
        "If they come from SAS or Stata, which count from 1960, convert them to dates"
    ] * (reading.description == DAY_NUMBERS)
    if is_log and MANY <= share < MOSTLY:
        warnings.append(
            f"has {format_percent(share)} of {quote(name)} at midnight. If those are dates with no time, events on the "
            "day of exposure are lost, because they seem to come before it. To compare them by date, move those rows "
            "to a second event log, with a `where` on each"
        )
    return Times(
        values.Typed(name, instant, unreadable, "dates or times", fix),
        date_only,
        f"{description} ({reading.description})" if reading.description else description,
        warnings,
    )


def _midnights(
    engine: Engine, relation: str, column: Column, clocks: list[exp.Expr], *, is_log: bool
) -> tuple[exp.Expr, float]:
    """Return the dates in the time zone where most times are midnight, and the proportion that are. Warehouses use UTC.

    In a few rows, a share short of all tells nothing.
    """
    found, sample = [], engine.first_rows(exp.select(column.sql).from_(relation), 10 * SAMPLE_ROWS)
    for local in clocks:
        query = """SELECT count(CASE WHEN t = date_trunc('day', t) THEN 1 END), count(t)
                   FROM (SELECT $t AS t FROM {}) AS times"""
        midnights, times = engine.row(sql(query.format(sample), t=local))
        if midnights >= (MANY / 4 if is_log else 1) * times:
            midnights, times = engine.row(sql(query.format(relation), t=local))
        share = 1.0 if midnights == times else midnights / times * (times >= MIN_FOR_A_SHARE)
        found.append((local if share == 1 else sql("date_trunc('day', $t)", t=local), share))
    return max(found, key=lambda each: each[1])


def _either(first: exp.Expr, second: exp.Expr) -> exp.Expr:
    """Leaving out one that is always NULL."""
    given = [each for each in (first, second) if each.find(exp.Column)]
    return given[0] if len(given) == 1 else sql("coalesce($first, $second)", first=first, second=second)


def _no(kind: str) -> exp.Expr:
    return sql(f"NULL::{kind}")


def _given(engine: Engine, label: str, text: exp.Expr, form: str) -> Reading:
    try:
        engine.rows(sql("SELECT try_strptime('', $form)", form=form))
    except duckdb.Error as error:
        raise InputError(f"{label}: `time_format` {quote(form)} cannot be used: {first_line(error)}.") from error
    parsed = sql("try_strptime($text, $form)", text=text, form=form)
    if "%z" in form.lower():
        return Reading(form, _no("TIMESTAMP"), parsed)
    return Reading(form, sql("$parsed::TIMESTAMP", parsed=parsed), _no("TIMESTAMPTZ"))


def _detected(engine: Engine, relation: str, label: str, name: str, column: Column) -> Reading:
    text = values.text(column)
    sample = engine.first_rows(exp.select(column.sql).from_(relation).where(values.has_value(column)), SAMPLE_ROWS)
    best, most = _iso(text), -1
    for reading in _readings(text, column):
        fits, total = engine.row(sql(f"SELECT count($t), count(*) FROM {sample}", t=reading.local))
        best, most = (reading, fits) if fits > most else (best, most)
        if fits == total:
            break
    if best.description not in (MONTH_FIRST, DAY_FIRST):
        return best
    month_first, day_first = _written(text, MONTH_FIRST), _written(text, DAY_FIRST)
    query = f"SELECT count($m), count($d), min($text) FILTER (WHERE $m <> $d) FROM {relation}"
    months, days, example = engine.row(sql(query, m=month_first.local, d=day_first.local, text=text))
    if months == days and example is not None:
        raise InputError(
            f"{label}: column {quote(name)} has dates such as {quote(example)}, "
            "whose day and month could be swapped.\n"
            'Give the source a `time_format`, such as "%m/%d/%Y" or "%d/%m/%Y".'
        )
    return month_first if months >= days else day_first


def _readings(text: exp.Expr, column: Column) -> Iterator[Reading]:
    yield from (_iso(text), _compact(text), _epoch(text, column))
    yield from (_written(text, name) for name in FORMS)
    yield from (read(text) for read in (_serial, _day_numbers))


def _iso(text: exp.Expr) -> Reading:
    zoned = sql("regexp_matches(substring($text, 12), '[A-Za-z+-]')", text=text)
    return Reading(
        "ISO",
        sql("CASE WHEN NOT $zoned THEN TRY_CAST($text AS TIMESTAMP) END", zoned=zoned, text=text),
        sql("CASE WHEN $zoned THEN TRY_CAST($text AS TIMESTAMPTZ) END", zoned=zoned, text=_zone_joined(text)),
    )


def _compact(text: exp.Expr) -> Reading:
    wall = sql(
        """CASE length($text) WHEN 8 THEN try_strptime($text, '%Y%m%d') WHEN 14 THEN try_strptime($text, '%Y%m%d%H%M%S')
                              WHEN 15 THEN try_strptime($text, '%Y%m%dT%H%M%S') END""",
        text=text,
    )
    return Reading("YYYYMMDD", wall, _no("TIMESTAMPTZ"))


def _zone_joined(text: exp.Expr) -> exp.Expr:
    """Rewrite a time so that its offset follows it directly, as in 10:00:00+01:00."""
    spaced = sql(r"regexp_replace($text, '(:\d\d(\.\d+)?( [AP]M)?) ?(UTC|GMT|Z)?( ?([-+]\d))', '\1\6')", text=text)
    return sql(r"regexp_replace($text, ' ?(UTC|GMT|Z)$', '+00')", text=spaced)


def _written(text: exp.Expr, name: str) -> Reading:
    text, forms = sql("replace($text, ',', '')", text=text), [form + clock for form in FORMS[name] for clock in CLOCKS]
    zoned = sql(r"regexp_matches($text, ':\d\d.*([-+]\d|UTC|GMT|Z$)')", text=text)
    wall = sql(
        "CASE WHEN NOT $zoned THEN try_strptime($text, $forms)::TIMESTAMP END", zoned=zoned, text=text, forms=forms
    )
    with_zones = [f"{form}%z" for form in forms if ":" in form]
    instant = sql(
        "CASE WHEN $zoned THEN try_strptime($text, $forms) END", zoned=zoned, text=_zone_joined(text), forms=with_zones
    )
    return Reading(name, wall, instant)


def _serial(text: exp.Expr) -> Reading:
    """Read a spreadsheet's serial date, from 1990 to 2090, to the second."""
    wall = sql(
        "CASE WHEN $x BETWEEN 32874 AND 69400 THEN make_timestamp(round(($x - 25569) * 86400)::BIGINT * 1000000) END",
        x=sql("TRY_CAST(replace($text, ',', '.') AS DOUBLE)", text=text),
    )
    return Reading("a spreadsheet's day numbers", wall, _no("TIMESTAMPTZ"))


def _day_numbers(text: exp.Expr) -> Reading:
    """R's count of days, from 1983 to 2059."""
    wall = sql(
        f"CASE WHEN $x BETWEEN 5000 AND 32873 AND $x = floor($x) THEN make_timestamp($x::BIGINT * {DAY}) END",
        x=sql("TRY_CAST($text AS DOUBLE)", text=text),
    )
    return Reading(DAY_NUMBERS, wall, _no("TIMESTAMPTZ"))


def _epoch(text: exp.Expr, column: Column) -> Reading:
    """Read a Unix time.

    From 1985 to 2096, its sizes in seconds, milliseconds, microseconds and nanoseconds do not overlap.

    Zero comes from a clock that was never set. Numbers need not pass through text, which is slow.
    """
    if column.is_bigint:
        micros = sql(
            f"""CASE WHEN $x BETWEEN {5 * 10**14} AND {4 * 10**15} OR $x = 0 THEN $x
                     WHEN $x BETWEEN {5 * 10**11} AND {4 * 10**12} THEN $x * 1000
                     WHEN $x BETWEEN {5 * 10**8} AND {4 * 10**9} THEN $x * 1000000
                     WHEN $x BETWEEN {5 * 10**17} AND {4 * 10**18} THEN $x // 1000 END""",
            x=sql(f"{column.sql}::BIGINT"),
        )
        return Reading(EPOCH, _no("TIMESTAMP"), sql("make_timestamptz($micros)", micros=micros))
    micros = sql(
        """CASE WHEN $x BETWEEN 5e8 AND 4e9 OR $x = 0 THEN round($x * 1e6)::BIGINT
                WHEN $x BETWEEN 5e11 AND 4e12 THEN round($x * 1e3)::BIGINT
                WHEN $x BETWEEN 5e14 AND 4e15 THEN round($x)::BIGINT
                WHEN $x BETWEEN 5e17 AND 4e18 THEN TRY_CAST($text AS BIGINT) // 1000 END""",
        x=sql("TRY_CAST($text AS DOUBLE)", text=text) if column.kind != "float" else sql(f"{column.sql}::DOUBLE"),
        text=text if column.kind != "float" else sql(column.sql),
    )
    return Reading(EPOCH, _no("TIMESTAMP"), sql("make_timestamptz($micros)", micros=micros))
