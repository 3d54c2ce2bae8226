"""Reads the columns of a source's `unique` key."""

from collections.abc import Sequence

from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.column_purpose_by_name import is_named
from liftsift.tasks.ingest.raw_source import Scan

MAX_CATEGORIES = 50


def read_unique_key(engine: Engine, scan: Scan, names: Sequence[str]) -> list[exp.Expr]:
    """Return SQL for each of a key's columns.

    A word such as "unknown" is a missing id, but an ordinary value of a category that is only a part of the key.
    """

    def read(name: str) -> exp.Expr:
        column = scan.columns[name]
        may_be_category = len(names) > 1 and column.kind == "text" and not is_named(name, r"(.* )?(id|uuid)")
        distinct = may_be_category and engine.distinct_values(scan.view, [column.sql])
        if distinct and engine.value(f"SELECT count(*) FROM {distinct}") <= MAX_CATEGORIES:
            return sql("coalesce($id, $text)", id=values.identifier(column), text=values.text(column))
        return values.identifier(column) if column.kind in ("text", "float") else sql(column.sql)

    return list(map(read, names))
