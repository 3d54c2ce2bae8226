"""Parses a text source once into an engine table, and detects how its numbers are written."""

from collections.abc import Iterable
from dataclasses import replace

import duckdb
from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.values.number_formats import detect_notation
from liftsift.tasks.ingest.values.source_column import Column

FIRST_ROWS = 1000


def load(engine: Engine, scan: Scan, name: str, query: exp.Select, columns: Iterable[str]) -> None:
    """Keep a query on the scan that has these columns. If a file only began cleanly, read a tidied copy instead."""
    if scan.tidy:
        try:
            engine.table(name, query)
            blank_or_header = _is_blank_or_header(scan, columns)
            if not engine.rows(sql(f"SELECT 1 FROM {name} WHERE $untidy LIMIT 1", untidy=blank_or_header)):
                return
        except duckdb.InvalidInputException:
            pass
        scan.tidy()
    engine.table(name, query)


def _is_blank_or_header(scan: Scan, columns: Iterable[str]) -> exp.Expr:
    """Only the files' own columns can tell. With none of them at hand, any row may be."""
    own = {scan.columns[name].sql: name for header in scan.headers.values() for name in header if name in scan.columns}
    read = [raw for name in columns if (raw := scan.columns[name].sql) in own]
    return exp.and_(exp.true(), *(sql(f"coalesce(trim({raw}), '') IN ('', $name)", name=own[raw]) for raw in read))


def with_notations(engine: Engine, scan: Scan, names: Iterable[str], decimal: str | None) -> Scan:
    columns = dict(scan.columns)
    for name in names:
        if (
            (column := columns[name]).kind == "text"
            and not (column.codes or column.is_numeral)
            and _has_digits(engine, scan, column)
        ):
            text, unplain = values.text(column), values.number(name, column).unreadable
            notation = detect_notation(engine, scan.view, text, unplain, given=decimal, hint=scan.decimal)
            columns[name] = replace(column, notation=notation)
    return replace(scan, columns=columns)


def _has_digits(engine: Engine, scan: Scan, column: Column) -> bool:
    """Numbers show in the first rows. Words are few, and cheaper to tell apart than to search row by row."""
    parts = (
        f"SELECT {column.sql} FROM {scan.view} LIMIT {FIRST_ROWS}",
        f"SELECT DISTINCT {column.sql} FROM {scan.view}",
    )
    query = rf"SELECT bool_or(regexp_matches({column.sql}::VARCHAR, '\d')) FROM ({{}}) AS part"
    return any(engine.value(query.format(part)) for part in parts)
