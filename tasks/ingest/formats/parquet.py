"""Parquet files, narrowed by their footers to the row groups that can matter."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.parquet as pq
from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.errors import InputError
from liftsift.tasks.ingest.connectors.files import File, explaining_os_errors
from liftsift.tasks.ingest.connectors.sieve import Sieve, statistics
from liftsift.tasks.ingest.formats.pieces import of_parquet
from liftsift.tasks.ingest.scan import Scan, case_twins, renamed


def scan_parquet(
    engine: Engine, view: str, source: str, label: str, files: list[File], sieve: Sieve | None = None
) -> Scan:
    footers = [_footer(file) for file in files]
    groups = sieve.groups(footers) if sieve else [list(range(each.num_row_groups)) for each in footers]
    kept = [number for number, footer in enumerate(footers) if groups[number] or not footer.num_row_groups]
    files, footers, groups = [files[n] for n in kept], [footers[n] for n in kept], [groups[n] for n in kept]
    relation = sql(
        "read_parquet($files, union_by_name = true, hive_types_autocast = false)", files=[f.pattern for f in files]
    )
    headers = {file.name: each.schema.to_arrow_schema().names for file, each in zip(files, footers, strict=True)}
    columns = renamed(engine, view, relation, "file_index")
    pieces = of_parquet(files, footers, {name: column.sql for name, column in columns.items()})
    twins = frozenset(name for header in headers.values() for name in case_twins(header))
    scan = Scan(source, label, view, columns, files, headers, twins=twins, pieces=pieces)
    is_narrowed = any(len(own) < footer.num_row_groups for own, footer in zip(groups, footers, strict=True))
    time = columns[sieve.column].sql if sieve and sieve.column in columns else ""
    if not (sieve and is_narrowed and time in pieces.fields):
        return scan
    found = [
        each[group]
        for footer, own in zip(footers, groups, strict=True)
        for each in [statistics(footer, sieve.column)]
        for group in own
    ]
    engine.view(f"{view}_sieved", exp.select("*").from_(view).where(_covering(time, found)))
    return replace(scan, view=f"{view}_sieved", unsieved=view)


def _footer(file: File) -> pq.FileMetaData:
    try:
        with explaining_os_errors(file.name):
            return pq.read_metadata(file.readable)
    except pa.ArrowInvalid as error:
        raise InputError(f"{file.name}: this is not a Parquet file, or it is cut short.") from error


def _covering(column: str, groups: list[pq.Statistics | None]) -> exp.Expr:
    """A condition that every row of these groups meets, in a form by which DuckDB passes over the other groups."""
    known = [each for each in groups if each]
    try:
        low, high = min(each.min for each in known), max(each.max for each in known)
    except (ValueError, OverflowError):
        return exp.true()
    gaps = f"{column} IS NULL" if any(not each.has_null_count or each.null_count for each in known) else "FALSE"
    covering = sql(f"{column} BETWEEN $low AND $high OR {gaps}", low=str(low), high=str(high))
    return covering if len(known) == len(groups) else exp.true()
