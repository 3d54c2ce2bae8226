"""Reads the columns of a source's `unique` key."""

from collections.abc import Sequence

from sqlglot import exp

from liftsift.engine import Engine, select, sql
from liftsift.formatting import pluralize
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.column_purpose_by_name import SLICE, is_named
from liftsift.tasks.ingest.raw_source import Scan


def read_unique_key(scan: Scan, names: Sequence[str]) -> list[exp.Expr]:
    """Return SQL for each of a key's columns.

    A word such as "unknown" is a missing id, but an ordinary value of a category that is only a part of the key.
    """

    def read(name: str) -> exp.Expr:
        column = scan.columns[name]
        if len(names) > 1 and column.kind == "text" and is_named(name, SLICE) and not is_named(name, ".* id"):
            return sql("coalesce($id, $text)", id=values.identifier(column), text=values.text(column))
        return values.identifier(column) if column.kind in ("text", "float") else sql(column.sql)

    return list(map(read, names))


def note_repeated_placeholders(engine: Engine, scan: Scan, names: Sequence[str], in_scope: exp.Expr) -> None:
    """Warn of rows that would be duplicates, if a word such as "unknown" in a part of the key were a value."""
    if len(names) < 2 or all(scan.columns[name].kind != "text" for name in names):
        return
    written = {f"key{n}": values.text(scan.columns[name]) for n, name in enumerate(names)}
    is_missing = exp.or_(*(exp.paren(key).is_(exp.null()) for key in read_unique_key(scan, names)))
    rows = select(written).from_(scan.view).where(in_scope).where(is_missing)
    is_written = " AND ".join(f"{key} IS NOT NULL" for key in written)
    by_key = f"SELECT count(*) - 1 AS copies FROM ($rows) AS kept WHERE {is_written} GROUP BY {', '.join(written)}"
    if copies := engine.value(sql(f"SELECT sum(copies)::BIGINT FROM ({by_key}) AS by_key", rows=rows)):
        scan.notes.warn(
            f"has {pluralize(copies, 'row')} whose `unique` columns repeat another row's, but hold a word that counts "
            'as a missing id, such as "unknown". Such rows are kept. If they are duplicates, replace the word with '
            "`columns`. If not, list it under `null_values`"
        )
