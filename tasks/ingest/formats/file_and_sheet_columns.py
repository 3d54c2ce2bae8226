"""Adds the columns `_file` and `_sheet`, which say where each row came from, if a spec asks for them.

The same goes for the columns from folders named key=value above a file that is not Parquet.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import partial

from sqlglot import exp

from liftsift.engine import Engine, select, sql
from liftsift.formatting import normalize_name
from liftsift.tasks.ingest.raw_source import FILE, SHEET, Scan
from liftsift.tasks.ingest.values.source_column import Column


def with_origins(engine: Engine, scan: Scan) -> Scan:
    """Return the scan, able to add `_file`, `_sheet` and its folders' keys as columns on demand."""
    folders = [{normalize_name(key): value for key, value in file.partitions.items()} for file in scan.files]
    origins = {
        key: [folder[key] for folder in folders] for key in folders[0] if all(key in folder for folder in folders)
    }
    origins |= {FILE: [file.stem for file in scan.files], SHEET: [file.sheet for file in scan.files]}
    supplies = {
        name: partial(_add_origin, engine, name, f"origin{index}", values)
        for index, (name, values) in enumerate(origins.items())
        if any(values)
    }
    return replace(scan, on_demand=supplies)


def by_file(values: Sequence[str | None], file: str = "file") -> exp.Expr:
    """Return SQL for each row's value, given one value for each file. DuckDB can skip whole files by it."""
    return sql(f"list_extract($values::VARCHAR[], {file}::BIGINT + 1)", values=exp.convert(list(values)))


def without_origin_columns(names: Iterable[str]) -> list[str]:
    """Return the names other than `_file` and `_sheet`, which no header is expected to have."""
    return [name for name in names if normalize_name(name) not in (FILE, SHEET)]


def count_in_header(header: list[str], wanted: Collection[str]) -> int:
    """Count the wanted columns that a header has. A dotted path needs only its first part."""
    names = set(map(normalize_name, header))
    return sum(
        normalize_name(name) in names or normalize_name(name.split(".")[0].strip('"')) in names for name in wanted
    )


def _add_origin(engine: Engine, name: str, raw: str, values: Sequence[str | None], scan: Scan) -> Scan:
    scan = scan.select(engine, select({raw: by_file(values)}, keep="*"))
    return replace(scan, columns={**scan.columns, name: Column(raw, "text")})
