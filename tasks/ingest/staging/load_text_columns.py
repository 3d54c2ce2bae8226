"""Parses a text source once into an engine table, and detects how its numbers are written."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import replace

import duckdb
from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.values.number_formats import Hint, Notation, detect_notation

FIRST_ROWS = 1000


def load(engine: Engine, scan: Scan, query: exp.Select, columns: Iterable[str]) -> str:
    """Store a query on the scan that has these columns, and return the table's name.

    If a file only began cleanly, and has blank lines or repeated headers further on, a tidied copy is read instead.
    """
    if scan.tidy:
        with suppress(duckdb.InvalidInputException):
            name = engine.table(query)
            is_untidy = _is_blank_or_header(scan, columns)
            if not engine.rows(sql(f"SELECT 1 FROM {name} WHERE $untidy LIMIT 1", untidy=is_untidy)):
                return name
            engine.drop_table(name)
        scan.tidy()
    return engine.table(query)


def are_tidy_copies(engine: Engine, scan: Scan, columns: Iterable[str]) -> bool:
    """Return whether a scan reads only parsed copies from the cache, once it is tidied if these columns need that."""
    if not (scan.text_files and scan.text_files.are_copies):
        return False
    query = f"SELECT 1 FROM {scan.view} WHERE $untidy LIMIT 1"
    if scan.tidy and engine.rows(sql(query, untidy=_is_blank_or_header(scan, columns))):
        scan.tidy()
    return scan.text_files.are_copies


def _is_blank_or_header(scan: Scan, columns: Iterable[str]) -> exp.Expr:
    """Return a condition for blank rows and repeated headers.

    Derived columns cannot show this. So if no stored column is read, it is TRUE, which forces a cleaned copy.
    """
    own = {scan.columns[name].sql: name for header in scan.headers.values() for name in header if name in scan.columns}
    read = [raw for name in columns if (raw := scan.columns[name].sql) in own]
    return exp.and_(exp.true(), *(sql(f"coalesce(trim({raw}), '') IN ('', $name)", name=own[raw]) for raw in read))


def with_notations(
    engine: Engine,
    scan: Scan,
    names: Iterable[str],
    decimal: str | None,
    counts: Collection[str] = (),
    rows_in_scope: str | None = None,
) -> Scan:
    """Return the scan with the notation of each of these text columns that holds formatted numbers.

    The `counts` are whole numbers, so in them 1,085 can only be over a thousand. `rows_in_scope` is a view of the rows
    that pass the source's filters. If it is given, they decide, unless they leave the decimal mark in doubt.
    """

    def detect(name: str, relation: str, hint: Hint = scan.decimal) -> Notation | None:
        column = scan.columns[name]
        rows = engine.distinct_values(relation, [column.sql]) or relation
        if not engine.rows(rf"SELECT 1 FROM {rows} WHERE regexp_matches({column.sql}::VARCHAR, '\d') LIMIT 1"):
            return None
        text, unplain = values.text(column), values.number(name, column).unreadable
        return detect_notation(
            engine, relation, text, unplain, given=decimal, hint=hint, values=rows, is_count=name in counts
        )

    def detect_in_scope(name: str, rows: str) -> Notation | None:
        notation = detect(name, rows)
        # A decimal mark that is found even with a doubtful hint follows from the values alone, and is no guess.
        if notation is None or (notation.decimal and detect(name, rows, "doubtful") == notation):
            return notation
        # The other rows settle an unclear mark. If they contradict a guess, it is unclear after all.
        marks = {notation.decimal, (detect(name, scan.view) or Notation(".")).decimal} - {None}
        return replace(notation, decimal=marks.pop() if len(marks) == 1 else None)

    columns = dict(scan.columns)
    for name in names:
        if (column := columns[name]).kind != "text" or column.codes or column.is_numeral:
            continue
        notation = detect_in_scope(name, rows_in_scope) if rows_in_scope else detect(name, scan.view)
        columns[name] = replace(column, notation=notation)
    return replace(scan, columns=columns)
