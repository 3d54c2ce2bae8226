"""Converts in-memory pandas, Polars and Arrow tables to Arrow tables that DuckDB can read."""

import json
from typing import Any

import pandas as pd
import pyarrow as pa
import xxhash

from liftsift.errors import InputError

MAX_DIGITS = 38


def as_arrow(frame: object, label: str) -> pa.Table:
    """Convert a table to Arrow, with only types that DuckDB has.

    DuckDB would refuse the whole table for one column of another type, even if nothing reads it.
    """
    table = _table(frame, label)
    for index, field in enumerate(table.schema):
        if (kind := _supported_type(field.type)) != field.type:
            table = table.set_column(index, field.name, table.column(index).cast(kind))
    return table


def _supported_type(kind: pa.DataType) -> pa.DataType:
    if pa.types.is_float16(kind):
        return pa.float32()
    if pa.types.is_decimal256(kind):
        return pa.decimal128(kind.precision, kind.scale) if kind.precision <= MAX_DIGITS else pa.string()
    if pa.types.is_dictionary(kind):
        return kind if _supported_type(kind.value_type) == kind.value_type else _supported_type(kind.value_type)
    fields = [kind.field(index) for index in range(kind.num_fields)]
    if (known := [field.with_type(_supported_type(field.type)) for field in fields]) == fields:
        return kind
    if pa.types.is_map(kind):
        return pa.map_(*known[0].type)
    return pa.struct(known) if pa.types.is_struct(kind) else pa.large_list(known[0])


def _table(frame: object, label: str) -> pa.Table:
    if isinstance(frame, pa.Table):
        return frame
    if isinstance(frame, pd.DataFrame):
        return _from_pandas(frame)
    if hasattr(frame, "collect_schema") and hasattr(frame, "collect"):
        frame = frame.collect()
    if hasattr(frame, "__arrow_c_stream__") and not isinstance(frame, pd.Series):
        return pa.table(frame)
    raise InputError(f"{label}: expected a pandas, Polars or Arrow table, not a {type(frame).__name__}.")


def _from_pandas(frame: pd.DataFrame) -> pa.Table:
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(level=levels) if levels else frame
    return pa.Table.from_arrays([_column(column) for _, column in frame.items()], names=list(map(str, frame.columns)))


def _column(column: "pd.Series[Any]") -> pa.Array:
    try:
        return pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        # Mixed objects go the way of a CSV file: as text, to be read or refused value by value.
        return pa.array(column.astype(object).map(_as_text).where(column.notna(), None), pa.string(), from_pandas=True)


def _as_text(value: object) -> str:
    return json.dumps(value, default=str, skipkeys=True) if isinstance(value, dict | list) else str(value)


def digest(table: pa.Table) -> str:
    """Return a digest of the table's memory buffers."""
    found = xxhash.xxh128(str(table.num_rows).encode())
    for chunk in (chunk for column in table.columns for chunk in column.chunks):
        whole = (
            pa.concat_arrays([chunk]) if chunk.nbytes < chunk.get_total_buffer_size() // 2 or chunk.offset else chunk
        )
        for part in (whole, *([whole.dictionary] if pa.types.is_dictionary(whole.type) else [])):
            for buffer in filter(None, part.buffers()):
                found.update(buffer)
    return f"rows:{found.hexdigest()}"
