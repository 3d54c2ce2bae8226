"""Reconciles a column's type where the Parquet files of one source store it differently."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.parquet as pq
from sqlglot import exp

from liftsift.engine import sql
from liftsift.formatting import quote
from liftsift.tasks.ingest.raw_source import Notes
from liftsift.tasks.ingest.values.source_column import EXACT_IN_DOUBLE, EXACT_IN_SINGLE, Column

WHOLE, DECIMALS, SINGLES, DOUBLES = "whole numbers", "decimals", "single-precision numbers", "floating-point numbers"
ZONED, NAIVE, DATES, TEXT, NOTHING = "times with a zone", "times with no zone", "dates", "text", "nothing"
NUMBERS, TIMES, NESTED = {WHOLE, DECIMALS, SINGLES, DOUBLES}, {ZONED, NAIVE, DATES}, {"structs", "lists", "maps"}
KINDS = {
    WHOLE: pa.types.is_integer,
    DECIMALS: pa.types.is_decimal,
    DOUBLES: pa.types.is_float64,
    SINGLES: pa.types.is_floating,
    ZONED: lambda kind: pa.types.is_timestamp(kind) and kind.tz,
    NAIVE: pa.types.is_timestamp,
    DATES: pa.types.is_date,
    "booleans": pa.types.is_boolean,
    NOTHING: pa.types.is_null,
    "structs": pa.types.is_struct,
    "maps": pa.types.is_map,
    "lists": pa.types.is_nested,
}

Path = tuple[str, ...]


@dataclass(frozen=True)
class StoredType:
    """How one file stores a column.

    `fields` has the kind of each value within a struct. `int96` has the paths of the times that are stored as INT96,
    which DuckDB reads as if they had no zone.
    """

    kind: str
    int96: tuple[Path, ...] = ()
    fields: tuple[tuple[Path, str], ...] = ()
    in_folder: bool = False
    """Whether a folder's name gives the column. It keeps such files' layout apart from that of files which store it."""

    def read(self, value: exp.Expr, kinds: set[str]) -> exp.Expr:
        """Return SQL that reads the value. Where the files hold several `kinds`, not all numbers, it gives text."""
        for path in self.int96:
            value = _in_utc(value, path)
        if len(kinds) < 2 or kinds <= {WHOLE, DECIMALS}:
            return value
        if kinds <= NUMBERS:
            return sql("$x::DOUBLE", x=value)
        return sql("to_json($x)::VARCHAR" if self.kind in NESTED else "$x::VARCHAR", x=value)


def stored_in(footer: pq.FileMetaData) -> dict[str, StoredType]:
    """Return how each column is stored, by its name in lower case, as DuckDB matches names."""
    schema, found = footer.schema, dict[str, StoredType]()
    physical = (schema.column(number).physical_type for number in range(len(schema)))
    for field in schema.to_arrow_schema():
        leaves = [(path, _kind(kind), next(physical)) for path, kind in _leaves(field.type, ())]
        int96 = tuple(path for path, _, stored in leaves if stored == "INT96" and path is not None)
        fields = tuple((path, ZONED if path in int96 else kind) for path, kind, _ in leaves if path)
        found.setdefault(field.name.lower(), StoredType(ZONED if () in int96 else _kind(field.type), int96, fields))
    return found


def is_empty(footer: pq.FileMetaData, name: str) -> bool:
    """Return whether a column has no values. pandas stores such a column as floats, whatever its true type."""
    positions = [n for n in range(len(footer.schema)) if footer.schema.column(n).path.lower() == name]
    groups = [footer.row_group(n) for n in range(footer.num_row_groups)]
    found = [group.column(position).statistics for group in groups for position in positions]
    nulls = sum(chunk.null_count for chunk in found if chunk is not None and chunk.has_null_count)
    return bool(nulls == footer.num_rows)


def with_mixed_types(column: Column, kinds: set[str]) -> Column:
    """Describe a column whose type differs between files. Its least exact type limits the ids that it can hold."""
    if len(kinds) < 2 or not kinds & (NUMBERS - {WHOLE}):
        return column
    limit = EXACT_IN_SINGLE if SINGLES in kinds else EXACT_IN_DOUBLE if DOUBLES in kinds else None
    return replace(column, exact_below=limit, is_numeral=column.kind == "text")


def note_mixed_types(name: str, file_by_type: dict[StoredType, str]) -> Notes:
    """Return notes on a column that the files store in different ways."""
    notes, by_path = Notes(), dict[Path, dict[str, str]]()
    for stored, file in file_by_type.items():
        for path, kind in (((), stored.kind), *stored.fields):
            by_path.setdefault(path, {}).update({kind: file} if kind != NOTHING else {})
    for path, files in by_path.items():
        if len(files) < 2 or files.keys() <= NUMBERS:
            continue
        column = quote(".".join((name, *path)))
        kinds = " and ".join(f"{kind} in {file}" for kind, file in files.items())
        if path or len(files.keys() & TIMES) > 1:
            fix = "Export all files with one type"
            if not path:
                fix = "Times with no zone were read in the source's `timezone`, so check that it is the right one"
            notes.warn(f"stores the column {column} in different ways: {kinds}. {fix}")
        else:
            notes.add(f"{column} as text (it has {kinds})")
    return notes


def _kind(kind: pa.DataType) -> str:
    plain = kind.value_type if pa.types.is_dictionary(kind) else getattr(kind, "storage_type", kind)
    return next((name for name, test in KINDS.items() if test(plain)), TEXT)


def _leaves(kind: pa.DataType, path: Path | None) -> Iterator[tuple[Path | None, pa.DataType]]:
    """Yield a type's leaves in the order of Parquet's columns. What lies within a list or a map has no path."""
    kind = getattr(kind, "storage_type", kind)
    if not kind.num_fields:
        yield path, kind
    for field in map(kind.field, range(kind.num_fields)):
        yield from _leaves(field.type, (*path, field.name) if path is not None and pa.types.is_struct(kind) else None)


def _in_utc(value: exp.Expr, path: Path) -> exp.Expr:
    if not path:
        return sql("make_timestamptz(epoch_us($t))", t=value)
    inner = _in_utc(sql("struct_extract($x, $name)", x=value, name=path[0]), path[1:])
    change = exp.PropertyEQ(this=exp.to_identifier(path[0], quoted=True), expression=inner)
    return exp.Anonymous(this="struct_update", expressions=[value, change])
