"""Convert results to Arrow, pandas, Parquet and CSV tables.

A table's columns never depend on the data, so the files of many runs can be queried together.
"""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any, get_args

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from liftsift.results import Results
from liftsift.results.versioned_files import Record

TABLES = [
    name
    for name, field in Results.model_fields.items()
    for row in get_args(field.annotation)
    if isinstance(row, type) and issubclass(row, Record) and name != "inputs"
]
ARROW_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_(), dt.date: pa.date32()}
TIMESTAMP_TYPE = pa.timestamp("us", "UTC")


def as_table(document: Record, name: str) -> pa.Table:
    """Return the document's list of rows with this name, as a table."""
    (row_type,) = get_args(type(document).model_fields[name].annotation)
    return rows_to_table(row_type, getattr(document, name))


def as_frame(document: Record, name: str) -> pd.DataFrame:
    frame: pd.DataFrame = as_table(document, name).to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get)
    return frame


def rows_to_table(row_type: Any, rows: Sequence[object]) -> pa.Table:
    """Return a table with a column for each field of `row_type`, which is a pydantic model or dataclass."""
    fields = row_type.__pydantic_fields__
    return pa.table(
        {key: pa.array([getattr(row, key) for row in rows], _arrow_type(fields[key].annotation)) for key in fields}
    )


def parquet_files(results: Results, run: str) -> dict[str, bytes]:
    """Return the content of each of a readout's Parquet files, by file name."""
    provenance = {
        "experiment": pa.scalar(results.experiment),
        "run": pa.scalar(run),
        "as_of": pa.scalar(results.as_of, TIMESTAMP_TYPE),
        "look": pa.scalar(results.look),
        "valid": pa.scalar(results.valid),
        "format_version": pa.scalar(results.format_version),
    }
    return {f"{name}.parquet": as_parquet(as_table(results, name), provenance) for name in TABLES}


def as_parquet(table: pa.Table, provenance: Mapping[str, pa.Scalar]) -> bytes:
    """Return a table as Parquet, after leading columns that say which run it is from."""
    for position, (key, value) in enumerate(provenance.items()):
        table = table.add_column(position, key, pa.repeat(value, table.num_rows))
    sink = pa.BufferOutputStream()
    pq.write_table(table, sink)
    return bytes(sink.getvalue())


def as_csv(table: pa.Table) -> bytes:
    """Return CSV for spreadsheets, with a byte order mark and an apostrophe before text that looks like a formula."""
    columns = [
        pc.replace_substring_regex(column, r"^([=+\-@\t\r])", r"'\1") if column.type == pa.string() else column
        for column in table.columns
    ]
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.table(columns, table.column_names), sink)
    return b"\xef\xbb\xbf" + bytes(sink.getvalue())


def _arrow_type(annotation: Any) -> pa.DataType:
    """Return the Arrow type of a field that is a plain type, an optional one, or a `Literal` of strings."""
    if arguments := get_args(annotation):
        return _arrow_type(arguments[0])
    return ARROW_TYPES[str if isinstance(annotation, str) else annotation]
