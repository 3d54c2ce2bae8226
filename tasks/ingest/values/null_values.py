"""Replaces a source's `null_values` with NULL before anything else is read."""

import math
from collections.abc import Iterable
from dataclasses import replace

from sqlglot import exp

from liftsift.engine import Engine, select, sql
from liftsift.spec import Source
from liftsift.spec.parsing.where_clause import parse_where, where_columns
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.values.source_column import Column


def without_null_values(engine: Engine, scan: Scan, source: Source, read: Iterable[str]) -> Scan:
    """Return the scan with the source's `null_values` replaced by NULL in the columns that are `read`.

    If one list applies to every column, its numbers from 0 up do not apply to ids and variants. Values that are listed
    for a derived column's inputs do not apply to the numbers that it computes, but only to its constants.
    """
    if not (given := source.null_values):
        return scan
    keys = [getattr(source, key, None) for key in ("id", "variant", "cluster", "other_id")]
    key_columns = {scan.columns[name].sql for name in keys if name in scan.columns}
    blanked: dict[str, exp.Expr] = {}
    for name in read:
        column = scan.columns[name]
        if isinstance(given, list):
            listed = [value for value in given if not (column.sql in key_columns and _number(value) >= 0)]
        elif name in given:
            listed = given[name]
        else:
            continue
        expression = (source.columns or {}).get(name, "TRUE")
        applies_to_inputs = isinstance(given, list) or name in where_columns(expression)
        if applies_to_inputs and column.is_computed and column.kind in ("integer", "float"):
            constants = _constant_results(parse_where(expression))
            listed = [value for value in listed if _number(value) in constants]
        parts = [column, Column(column.codes, "float")] if column.codes else [column]
        is_missing = exp.or_(*(_is_among(part, listed) for part in parts))
        for part in parts:
            blanked[part.sql] = sql(f"CASE WHEN $test THEN NULL ELSE {part.sql} END", test=is_missing)
    others = [raw for raw in engine.types(f"SELECT * FROM {scan.view}") if raw not in blanked]
    return replace(scan.select(engine, select(blanked, keep=", ".join(others))), arrow_chunks=None)


def _constant_results(value: exp.Expr) -> set[float]:
    """Return the constants that an expression can give, such as the -1 of `coalesce(x, -1)`."""
    value = value.unnest()
    if isinstance(value, exp.Case | exp.If | exp.Coalesce):
        tested = None if isinstance(value, exp.Coalesce) else value.this
        return {number for part in value.iter_expressions() if part is not tested for number in _constant_results(part)}
    return {float(value.to_py())} if value.is_number else set()


def _number(text: str) -> float:
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        return math.nan


def _is_among(column: Column, listed: list[str]) -> exp.Expr:
    """Return a condition for the listed values. A number matches however it is written, and text whatever its case."""
    if column.kind in ("local time", "instant"):
        times = [sql("TRY_CAST($t AS TIMESTAMP)", t=value) for value in listed]
        walls = [f"{column.sql}::TIMESTAMP"]
        if column.kind == "instant":
            walls.append(f"timezone('UTC', {column.sql})")
        return exp.or_(exp.false(), *(sql(wall).isin(*times) for wall in walls if times))
    tests, written = [sql("FALSE")], sql(f"trim({column.sql}::VARCHAR)")
    if listed and column.kind in ("text", "boolean"):
        tests.append(
            sql("list_contains($listed, lower($x))", x=written, listed=[value.strip().lower() for value in listed])
        )
    if numbers := [value for value in map(_number, listed) if not math.isnan(value)]:
        # A single-precision −999.9 equals the listed number only once it has been written as text.
        is_direct = column.kind != "text" and all(value.is_integer() for value in numbers)
        as_number = (
            f"{column.sql}::DOUBLE" if is_direct else r"TRY_CAST(regexp_replace($x, ',(\d\d?)$', '.\1') AS DOUBLE)"
        )
        tests.append(sql(as_number, x=written).isin(*(sql("$x", x=value) for value in numbers)))
    return exp.or_(*tests)
