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
from liftsift.timeline import DAY, EARLIEST, HOUR, offset_at

SAMPLE_ROWS = 2_000
# No time zone is further than this from UTC.
MAX_OFFSET = 15 * HOUR
MAX_FIXED_OFFSET_DAYS = 800
# A log holds dates if its times are mostly midnight, and may hold both kinds if many are.
MOSTLY, MANY, MIN_ROWS_FOR_PROPORTION = 0.9, 0.4, 100
DAY_NUMBERS, EPOCH = "day numbers", "Unix time"
CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
MONTH_FIRST, DAY_FIRST = "month/day/year", "day/month/year"
# %y comes first, since %Y would read "26" as the year 26.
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
class TimeParser:
    """One way to parse a column. Each value is a `wall` clock time or an `instant`, and the other is NULL."""

    description: str
    wall: exp.Expr
    instant: exp.Expr

    @property
    def local(self) -> exp.Expr:
        """The wall-clock time in UTC."""
        return self.local_in("UTC")

    def local_in(self, zone: str) -> exp.Expr:
        """Return the wall-clock time, or NULL if it is implausible, as the year 26 from a two-digit year is."""
        local = _coalesce(self.wall, wall_clock(self.instant, zone))
        return sql("CASE WHEN $t BETWEEN '1900-01-01'::TIMESTAMP AND '2200-01-01'::TIMESTAMP THEN $t END", t=local)


@dataclass(frozen=True)
class Times:
    """A parsed time column. `typed.value` is an instant. A date stands for its day's start in the spec's zone."""

    typed: values.ParsedColumn
    date_only: bool
    description: str
    warnings: list[str]
    is_in_other_zone: bool
    """Whether its times of day that state no zone are in another one than the spec's."""


@dataclass(frozen=True)
class Zones:
    """The time zone of a `source`'s times that state none, and the `spec`'s. Most times are within any `span`."""

    source: str
    spec: str
    span: Span | None = None


def wall_clock(instant: exp.Expr, zone: str) -> exp.Expr:
    """Return SQL for an instant's wall-clock time in a zone.

    UTC is converted by arithmetic, since DuckDB's calendar would cost more than all the rest of reading a log.
    """
    return (
        sql("make_timestamp($t)", t=microseconds(instant))
        if zone == "UTC"
        else sql("timezone($zone, $t)", t=instant, zone=zone)
    )


def day_number(instant: exp.Expr, zone: str) -> exp.Expr:
    """Return SQL for the day of an instant in a zone, counted from 1970."""
    return sql("($t::DATE - '1970-01-01'::DATE)::INTEGER", t=wall_clock(instant, zone))


def microseconds(instant: exp.Expr) -> exp.Expr:
    """Return an instant as microseconds since 1970, without a round trip if it was made from them."""
    is_made = isinstance(instant, exp.Anonymous) and instant.name.lower() == "make_timestamptz"
    return instant.expressions[0] if is_made else sql("epoch_us($t)", t=instant)


def _instant(wall: exp.Expr, zone: str, span: Span | None) -> exp.Expr:
    """Return SQL for the instant of a wall-clock time in a zone.

    Within the span it subtracts a fixed offset, which is fast, except on the days around a change of the clocks.
    """
    if zone == "UTC":
        return sql("make_timestamptz(epoch_us($t))", t=wall)
    by_offset = exp.case()
    for first, last, offset in _fixed_offset_periods(zone, span) if span else ():
        test = sql(f"epoch_us($t) BETWEEN {first} AND {last}", t=wall)
        by_offset = by_offset.when(test, sql(f"make_timestamptz(epoch_us($t) - ({offset}))", t=wall))
    by_calendar = sql("timezone($zone, $t)", t=wall, zone=zone)
    return by_offset.else_(by_calendar) if by_offset.args["ifs"] else by_calendar


def _fixed_offset_periods(zone: str, span: Span) -> Iterator[tuple[int, int, int]]:
    """Yield the first and last wall-clock time, and the offset, of each period in which a zone's offset is constant."""
    since = span.until - MAX_FIXED_OFFSET_DAYS * DAY if span.since is None else span.since
    marks = range(since - 3 * DAY, min(span.until, since + MAX_FIXED_OFFSET_DAYS * DAY) + 4 * DAY, DAY)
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
    rows_in_scope: str | None = None,
) -> Times:
    """Read a column by its type, by the strptime format `form`, or by the one format that fits it.

    `rows_in_scope` is a view of the rows that pass the source's filters. If it is given, they decide the format, and
    whether the column holds dates or times.
    """
    rows = rows_in_scope or relation
    if column.kind == "instant":
        parser = TimeParser("", _null("TIMESTAMP"), sql(f"{column.sql}::TIMESTAMPTZ"))
    elif column.kind == "local time":
        parser = TimeParser("", sql(f"{column.sql}::TIMESTAMP"), _null("TIMESTAMPTZ"))
    elif form:
        parser = _parse_by_format(engine, label, values.text(column), form)
    else:
        parser = _detect_parser(engine, [rows, relation], label, name, column)
    # Parsing text again for each stretch of the span would cost more than it saves.
    typed_span = None if column.kind == "text" else zones.span
    clocks = dict.fromkeys(
        map(parser.local_in, (zones.spec, "UTC") if parser.instant.find(exp.Column) else (zones.spec,))
    )
    relations = [rows]
    if zones.span and is_log:
        since, until = (zones.span.since or EARLIEST) - MAX_OFFSET, zones.span.until + MAX_OFFSET
        query = f"SELECT * FROM {rows} WHERE epoch_us($t) BETWEEN {since} AND {until}"
        relations.insert(0, engine.view(sql(query, t=parser.local_in("UTC"))))
    dates, proportion = _find_midnights(engine, relations, column, list(clocks), is_log=is_log)
    date_only = proportion >= (MOSTLY if is_log else 1)
    timed = _coalesce(parser.instant, _instant(parser.wall, zones.source, typed_span))
    instant = _instant(dates, zones.spec, typed_span) if date_only else timed
    unreadable = sql(
        "CASE WHEN $t IS NULL THEN $filled ELSE FALSE END", t=parser.local, filled=values.has_value(column)
    )
    fix = "Correct them, or give their format as the source's `time_format`"
    description, warnings = "times", []
    if date_only:
        description = "dates with no time of day" if proportion == 1 else "dates, though a few have a time of day"
    if parser.description == DAY_NUMBERS:
        warnings.append(
            f"has day numbers in {quote(name)}, which were read as days since 1970. "
            "If they come from SAS or Stata, which count from 1960, convert them to dates"
        )
    if is_log and MANY <= proportion < MOSTLY:
        warnings.append(
            f"has {format_percent(proportion)} of {quote(name)} at midnight. If those are dates with no time, events "
            "on the day of exposure are lost, because they seem to come before it. To compare them by date, move those "
            "rows to a second event log, with a `where` on each"
        )
    return Times(
        values.ParsedColumn(name, instant, unreadable, "dates or times", fix),
        date_only,
        f"{description} ({parser.description})" if parser.description else description,
        warnings,
        is_in_other_zone=not date_only and zones.source != zones.spec,
    )


def _find_midnights(
    engine: Engine, relations: list[str], column: Column, clocks: list[exp.Expr], *, is_log: bool
) -> tuple[exp.Expr, float]:
    """Return SQL for the dates by whichever clock has most times at midnight, and the proportion that are.

    Warehouses store dates as midnight in UTC. In a few rows, any proportion below 1 counts as 0. The first of the
    relations that has any times decides.
    """
    relation, *fallbacks = relations
    found, sample = [], engine.first_rows(exp.select(column.sql).from_(relation), 10 * SAMPLE_ROWS)
    for local in clocks:
        query = """SELECT count(CASE WHEN t = date_trunc('day', t) THEN 1 END), count(t)
                   FROM (SELECT $t AS t FROM {}) AS times"""
        midnights, times = engine.row(sql(query.format(sample), t=local))
        if fallbacks and not times:
            return _find_midnights(engine, fallbacks, column, clocks, is_log=is_log)
        if midnights >= (MANY / 4 if is_log else 1) * times:
            midnights, times = engine.row(sql(query.format(relation), t=local))
        proportion = 1.0 if midnights == times else midnights / times if times >= MIN_ROWS_FOR_PROPORTION else 0.0
        found.append((local if proportion == 1 else sql("date_trunc('day', $t)", t=local), proportion))
    return max(found, key=lambda pair: pair[1])


def _coalesce(first: exp.Expr, second: exp.Expr) -> exp.Expr:
    """Return the COALESCE of two expressions, or just one of them if the other is always NULL."""
    given = [part for part in (first, second) if part.find(exp.Column)]
    return given[0] if len(given) == 1 else sql("coalesce($first, $second)", first=first, second=second)


def _null(kind: str) -> exp.Expr:
    return sql(f"NULL::{kind}")


def _parse_by_format(engine: Engine, label: str, text: exp.Expr, form: str) -> TimeParser:
    try:
        engine.rows(sql("SELECT try_strptime('', $form)", form=form))
    except duckdb.Error as error:
        raise InputError(f"{label}: `time_format` {quote(form)} cannot be used: {first_line(error)}.") from error
    parsed = sql("try_strptime($text, $form)", text=text, form=form)
    if "%z" in form.lower():
        return TimeParser(form, _null("TIMESTAMP"), parsed)
    return TimeParser(form, sql("$parsed::TIMESTAMP", parsed=parsed), _null("TIMESTAMPTZ"))


def _detect_parser(engine: Engine, relations: list[str], label: str, name: str, column: Column) -> TimeParser:
    """Return the format that fits most of the first relation's first rows.

    If days and months could be swapped, each further relation may settle that. If none does, raise InputError.
    """
    text, relation = values.text(column), relations[0]
    sample = engine.first_rows(exp.select(column.sql).from_(relation).where(values.has_value(column)), SAMPLE_ROWS)
    best, most = _parse_iso(text), -1
    for parser in _candidate_parsers(text, column):
        fits, total = engine.row(sql(f"SELECT count($t), count(*) FROM {sample}", t=parser.local))
        best, most = (parser, fits) if fits > most else (best, most)
        if fits == total:
            break
    if best.description not in (MONTH_FIRST, DAY_FIRST):
        return best
    month_first, day_first = _parse_written_date(text, MONTH_FIRST), _parse_written_date(text, DAY_FIRST)
    for relation in dict.fromkeys(relations):
        query = f"SELECT count($m), count($d), min($text) FILTER (WHERE $m <> $d) FROM {relation}"
        months, days, example = engine.row(sql(query, m=month_first.local, d=day_first.local, text=text))
        if months != days or example is None:
            return month_first if months >= days else day_first
    raise InputError(
        f"{label}: column {quote(name)} has dates such as {quote(example)}, whose day and month could be swapped.\n"
        'Give the source a `time_format`, such as "%m/%d/%Y" or "%d/%m/%Y".'
    )


def _candidate_parsers(text: exp.Expr, column: Column) -> Iterator[TimeParser]:
    yield from (_parse_iso(text), _parse_compact(text), _parse_unix_time(text, column))
    yield from (_parse_written_date(text, name) for name in FORMS)
    yield from (read(text) for read in (_parse_serial_date, _parse_day_numbers))


def _parse_iso(text: exp.Expr) -> TimeParser:
    zoned = sql("regexp_matches(substring($text, 12), '[A-Za-z+-]')", text=text)
    return TimeParser(
        "ISO",
        sql("CASE WHEN NOT $zoned THEN TRY_CAST($text AS TIMESTAMP) END", zoned=zoned, text=text),
        sql("CASE WHEN $zoned THEN TRY_CAST($text AS TIMESTAMPTZ) END", zoned=zoned, text=_normalise_offset(text)),
    )


def _parse_compact(text: exp.Expr) -> TimeParser:
    wall = sql(
        """CASE length($text) WHEN 8 THEN try_strptime($text, '%Y%m%d') WHEN 14 THEN try_strptime($text, '%Y%m%d%H%M%S')
                              WHEN 15 THEN try_strptime($text, '%Y%m%dT%H%M%S') END""",
        text=text,
    )
    return TimeParser("YYYYMMDD", wall, _null("TIMESTAMPTZ"))


def _normalise_offset(text: exp.Expr) -> exp.Expr:
    """Rewrite a time so that its offset follows it directly, as in 10:00:00+01:00."""
    spaced = sql(r"regexp_replace($text, '(:\d\d(\.\d+)?( [AP]M)?) ?(UTC|GMT|Z)?( ?([-+]\d))', '\1\6')", text=text)
    return sql(r"regexp_replace($text, ' ?(UTC|GMT|Z)$', '+00')", text=spaced)


def _parse_written_date(text: exp.Expr, name: str) -> TimeParser:
    text, forms = sql("replace($text, ',', '')", text=text), [form + clock for form in FORMS[name] for clock in CLOCKS]
    zoned = sql(r"regexp_matches($text, ':\d\d.*([-+]\d|UTC|GMT|Z$)')", text=text)
    wall = sql(
        "CASE WHEN NOT $zoned THEN try_strptime($text, $forms)::TIMESTAMP END", zoned=zoned, text=text, forms=forms
    )
    with_zones = [f"{form}%z" for form in forms if ":" in form]
    instant = sql(
        "CASE WHEN $zoned THEN try_strptime($text, $forms) END",
        zoned=zoned,
        text=_normalise_offset(text),
        forms=with_zones,
    )
    return TimeParser(name, wall, instant)


def _parse_serial_date(text: exp.Expr) -> TimeParser:
    """Read a spreadsheet's serial date, from 1990 to 2090, to the second."""
    wall = sql(
        "CASE WHEN $x BETWEEN 32874 AND 69400 THEN make_timestamp(round(($x - 25569) * 86400)::BIGINT * 1000000) END",
        x=sql("TRY_CAST(replace($text, ',', '.') AS DOUBLE)", text=text),
    )
    return TimeParser("a spreadsheet's day numbers", wall, _null("TIMESTAMPTZ"))


def _parse_day_numbers(text: exp.Expr) -> TimeParser:
    """Read a count of days since 1970, as R writes them, from 1983 to 2059."""
    wall = sql(
        f"CASE WHEN $x BETWEEN 5000 AND 32873 AND $x = floor($x) THEN make_timestamp($x::BIGINT * {DAY}) END",
        x=sql("TRY_CAST($text AS DOUBLE)", text=text),
    )
    return TimeParser(DAY_NUMBERS, wall, _null("TIMESTAMPTZ"))


def _parse_unix_time(text: exp.Expr, column: Column) -> TimeParser:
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
        return TimeParser(EPOCH, _null("TIMESTAMP"), sql("make_timestamptz($micros)", micros=micros))
    micros = sql(
        """CASE WHEN $x BETWEEN 5e8 AND 4e9 OR $x = 0 THEN round($x * 1e6)::BIGINT
                WHEN $x BETWEEN 5e11 AND 4e12 THEN round($x * 1e3)::BIGINT
                WHEN $x BETWEEN 5e14 AND 4e15 THEN round($x)::BIGINT
                WHEN $x BETWEEN 5e17 AND 4e18 THEN TRY_CAST($text AS BIGINT) // 1000 END""",
        x=sql("TRY_CAST($text AS DOUBLE)", text=text) if column.kind != "float" else sql(f"{column.sql}::DOUBLE"),
        text=text if column.kind != "float" else sql(column.sql),
    )
    return TimeParser(EPOCH, _null("TIMESTAMP"), sql("make_timestamptz($micros)", micros=micros))
