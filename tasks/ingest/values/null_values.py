"""Replaces a source's `null_values` with NULL before anything else is read."""

import math
from collections.abc import Iterable
from dataclasses import replace

from sqlglot import exp

from liftsift.engine import Engine, select, sql
from liftsift.spec import Source
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.values.source_column import Column


def without_null_values(engine: Engine, scan: Scan, source: Source, read: Iterable[str]) -> Scan:
    """Read the source's `null_values` as missing.

    In a list for every column, a number from 0 up spares ids and variants.
    """
    if not (given := source.null_values):
        return scan
    keys = [getattr(source, key, None) for key in ("id", "variant", "cluster", "other_id")]
    names = {scan.columns[name].sql for name in keys if name in scan.columns}
    missing: dict[str, exp.Expr] = {}
    for name in (each for each in read if isinstance(given, list) or each in given):
        column = scan.columns[name]
        listed = given[name] if isinstance(given, dict) else given
        listed = [
            each for each in listed if isinstance(given, dict) or column.sql not in names or not _number(each) >= 0
        ]
        test = exp.or_(
            _is_among(column, listed), *([_is_among(Column(column.codes, "float"), listed)] if column.codes else [])
        )
        missing |= dict.fromkeys(filter(None, (column.sql, column.codes)), test)
    every = engine.types(f"SELECT * FROM {scan.view}")
    blanked = {raw: sql(f"CASE WHEN $test THEN NULL ELSE {raw} END", test=test) for raw, test in missing.items()}

    def view(name: str) -> str:
        return engine.view(select(blanked, keep=", ".join(raw for raw in every if raw not in blanked)).from_(name))

    return replace(
        scan, view=view(scan.view), unpruned_view=scan.unpruned_view and view(scan.unpruned_view), pieces=None
    )


def _number(text: str) -> float:
    try:
        return float(text.replace("−", "-"))
    except ValueError:
        return math.nan


def _is_among(column: Column, listed: list[str]) -> exp.Expr:
    """Return a condition for the listed values. A number matches however it is written, and text whatever its case."""
    if column.kind in ("local time", "instant"):
        times = [sql("TRY_CAST($t AS TIMESTAMP)", t=each) for each in listed]
        walls = [f"{column.sql}::TIMESTAMP", *[f"timezone('UTC', {column.sql})"] * (column.kind == "instant")]
        return exp.or_(exp.false(), *(sql(wall).isin(*times) for wall in walls if times))
    tests, written = [sql("FALSE")], sql(f"trim({column.sql}::VARCHAR)")
    if listed and column.kind in ("text", "boolean"):
        tests.append(
            sql("list_contains($listed, lower($x))", x=written, listed=[each.strip().lower() for each in listed])
        )
    if numbers := [each for each in map(_number, listed) if not math.isnan(each)]:
        # Through text, a single-precision −999.9 is that very number.
        is_direct = column.kind != "text" and all(each.is_integer() for each in numbers)
        value = f"{column.sql}::DOUBLE" if is_direct else r"TRY_CAST(regexp_replace($x, ',(\d\d?)$', '.\1') AS DOUBLE)"
        tests.append(sql(value, x=written).isin(*(sql("$x", x=each) for each in numbers)))
    return exp.or_(*tests)
