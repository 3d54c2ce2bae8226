"""Opens Parquet files, using their footers to skip row groups outside the needed time range."""

from collections.abc import Iterable
from dataclasses import replace
from functools import reduce
from itertools import groupby
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from sqlglot import exp

from liftsift.engine import Engine, Sql, select, sql
from liftsift.engine.sql_builder import aliased
from liftsift.errors import InputError
from liftsift.tasks.ingest.connectors.file_discovery import File, explaining_os_errors
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter, statistics
from liftsift.tasks.ingest.formats.arrow_chunks import of_parquet
from liftsift.tasks.ingest.formats.file_and_sheet_columns import by_file
from liftsift.tasks.ingest.formats.parquet_types import (
    NOTHING,
    TEXT,
    StoredType,
    is_empty,
    note_mixed_types,
    stored_in,
    with_mixed_types,
)
from liftsift.tasks.ingest.raw_source import Scan, find_case_duplicates
from liftsift.tasks.ingest.values.source_column import Column, column_of

Layout = dict[str, StoredType]
"""A file's columns, by their names in lower case."""


def scan_parquet(
    engine: Engine,
    view: str,
    source: str,
    label: str,
    files: list[File],
    partition_filter: PartitionFilter | None = None,
) -> Scan:
    footers = [footer_of(file.name, file.readable) for file in files]
    groups = (
        partition_filter.groups(footers) if partition_filter else [list(range(one.num_row_groups)) for one in footers]
    )
    kept = [number for number, footer in enumerate(footers) if groups[number] or not footer.num_row_groups]
    layouts = _layouts([files[n] for n in kept], [footers[n] for n in kept])
    order = sorted(range(len(kept)), key=lambda n: layouts.index(layouts[n]))
    layouts, kept = [layouts[n] for n in order], [kept[n] for n in order]
    files, footers, groups = [files[n] for n in kept], [footers[n] for n in kept], [groups[n] for n in kept]
    stored_types: dict[str, dict[StoredType, str]] = {}
    for file, layout in zip(files, layouts, strict=True):
        for name, stored in layout.items():
            stored_types.setdefault(name, {}).setdefault(stored, file.name)
    columns = _stack_files(engine, view, files, layouts, {name: _kinds(types) for name, types in stored_types.items()})
    headers = {file.name: _header(file, footer) for file, footer in zip(files, footers, strict=True)}
    arrow_chunks = of_parquet(files, footers, {name: column.sql for name, column in columns.items()})
    case_duplicates = frozenset(name for header in headers.values() for name in find_case_duplicates(header))
    column_notes = {name: note_mixed_types(name, stored_types.get(name.lower(), {})) for name in columns}
    scan = Scan(
        source,
        label,
        view,
        columns,
        files,
        headers,
        case_duplicates=case_duplicates,
        arrow_chunks=arrow_chunks,
        column_notes=column_notes,
    )
    is_narrowed = any(len(own) < footer.num_row_groups for own, footer in zip(groups, footers, strict=True))
    time = columns[partition_filter.column].sql if partition_filter and partition_filter.column in columns else ""
    if not (partition_filter and is_narrowed and time in arrow_chunks.fields):
        return replace(scan, known_rows=sum(footer.num_rows for footer in footers))
    by_file_and_group = (statistics(footer, partition_filter.column) for footer in footers)
    found = [by_group[group] for by_group, own in zip(by_file_and_group, groups, strict=True) for group in own]
    pruned = engine.view(exp.select("*").from_(view).where(_covering_condition(time, found)))
    return replace(scan, view=pruned, unpruned_view=view)


def _header(file: File, footer: pq.FileMetaData) -> list[str]:
    own = list(footer.schema.to_arrow_schema().names)
    return own + [key for key in file.partitions if key.lower() not in map(str.lower, own)]


def _layouts(files: list[File], footers: list[pq.FileMetaData]) -> list[Layout]:
    """Return each file's layout. A key=value folder gives a column only to a file that lacks it."""
    layouts: list[Layout] = []
    own: Layout = {}
    for number, (file, footer) in enumerate(zip(files, footers, strict=True)):
        own = own if number and footer.schema.equals(footers[number - 1].schema) else stored_in(footer)
        layouts.append({key.lower(): StoredType(TEXT, in_folder=True) for key in file.partitions} | own)
    for name in {name for layout in layouts for name in layout}:
        holders = [(layout, footer) for layout, footer in zip(layouts, footers, strict=True) if name in layout]
        if len({layout[name].kind for layout, _ in holders}) > 1:
            for layout, footer in holders:
                if is_empty(footer, name):
                    layout[name] = StoredType(NOTHING)
    return layouts


def _kinds(stored: Iterable[StoredType]) -> set[str]:
    return {column.kind for column in stored} - {NOTHING}


def _stack_files(
    engine: Engine, view: str, files: list[File], layouts: list[Layout], kinds: dict[str, set[str]]
) -> dict[str, Column]:
    """Define a view of all the files' rows, and return its columns.

    Only files of one layout are read together, since DuckDB would silently cast the others to the first one's types.
    """
    names: dict[str, tuple[str, str]] = {}
    parts: list[exp.Query] = []
    for layout, run in groupby(range(len(files)), layouts.__getitem__):
        first, *rest = run
        rows, read = _read_layout(engine, files[first : first + 1 + len(rest)], layout)
        values: dict[str, Sql] = {"file": f"file_index + {first}"}
        for name, value in read.items():
            raw, _ = names.setdefault(name.lower(), (f"r{len(names)}", name))
            stored, every = layout.get(name.lower(), StoredType(TEXT)), kinds.get(name.lower(), set())
            values |= {raw: stored.read(value, every)} if stored.kind != NOTHING or not every else {}
        parts.append(select(values).from_(rows))
    engine.view(
        reduce(lambda upper, lower: exp.Union(this=upper, expression=lower, distinct=False, by_name=True), parts), view
    )
    types = engine.types(f"SELECT * FROM {view}")
    return {
        name: with_mixed_types(column_of(raw, types[raw]), kinds.get(key, set())) for key, (raw, name) in names.items()
    }


def _read_layout(engine: Engine, files: list[File], layout: Layout) -> tuple[exp.Expr, dict[str, exp.Expr]]:
    """Return a relation for the files of one layout, and each column's value in it."""
    patterns = [file.pattern for file in files]
    relation = sql("read_parquet($files, union_by_name = true, hive_partitioning = false)", files=patterns)
    own = {name: f"f{index}" for index, name in enumerate(engine.types(exp.select("*").from_(relation)))}
    folders = [{key.lower(): value for key, value in file.partitions.items()} for file in files]
    keys = [key for key in files[0].partitions if key.lower() not in map(str.lower, own)]
    read = {key: by_file([folder.get(key.lower()) for folder in folders], "file_index") for key in sorted(keys)}
    return aliased(relation, list(own.values())), {name: sql(raw) for name, raw in own.items()} | read


def footer_of(name: str, path: Path) -> pq.FileMetaData:
    try:
        with explaining_os_errors(name):
            return pq.read_metadata(path)
    except pa.ArrowInvalid as error:
        raise InputError(f"{name}: this is not a Parquet file, or it is cut short. Copy or export it again.") from error


def _covering_condition(column: str, groups: list[pq.Statistics | None]) -> exp.Expr:
    """Return a condition that every row of these row groups meets, in a form by which DuckDB skips the other groups."""
    known = [group for group in groups if group]
    try:
        low, high = min(group.min for group in known), max(group.max for group in known)
    except (ValueError, OverflowError):
        return exp.true()
    is_missing = (
        f"{column} IS NULL" if any(not group.has_null_count or group.null_count for group in known) else "FALSE"
    )
    covering = sql(f"{column} BETWEEN $low AND $high OR {is_missing}", low=str(low), high=str(high))
    return covering if len(known) == len(groups) else exp.true()
