"""Convert results to Arrow, pandas, Parquet and CSV tables.

A table's columns never depend on the data, so the files of many runs can be queried together.
"""

import datetime as dt
from collections.abc import Mapping, Sequence
from typing import Any, get_args, get_origin

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from liftsift.results import FORMAT_VERSION, Results
from liftsift.results.versioned_files import Record
from liftsift.tasks.publish.report.csv_links import FORMULA_START

TABLES = [
    name
    for name, field in Results.model_fields.items()
    for row in get_args(field.annotation)
    if isinstance(row, type) and issubclass(row, Record) and name != "inputs"
]
TIMESTAMP_TYPE = pa.timestamp("us", "UTC")
ARROW_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_()}
ARROW_TYPES |= {dt.date: pa.date32(), dt.datetime: TIMESTAMP_TYPE}


def as_table(document: Record, name: str) -> pa.Table:
    """Return the document's list of rows with this name, as a table."""
    (row_type,) = get_args(type(document).model_fields[name].annotation)
    return rows_to_table(row_type, getattr(document, name))


def as_frame(document: Record, name: str) -> pd.DataFrame:
    return to_frame(as_table(document, name))


def to_frame(table: pa.Table) -> pd.DataFrame:
    frame: pd.DataFrame = table.to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get)
    return frame


def rows_to_table(row_type: Any, rows: Sequence[object]) -> pa.Table:
    """Return a table with a column for each field of `row_type`, which is a pydantic model or dataclass."""
    fields = row_type.__pydantic_fields__
    return pa.table(
        {key: pa.array([getattr(row, key) for row in rows], _arrow_type(fields[key].annotation)) for key in fields}
    )


def parquet_files(results: Results, run: str) -> dict[str, bytes]:
    """Return the content of each of a readout's Parquet files, by file name."""
    provenance = run_provenance(results.experiment, run, results.as_of, results.look, valid=results.valid)
    return {f"{name}.parquet": as_parquet(as_table(results, name), provenance) for name in TABLES}


def run_provenance(experiment: str, run: str, as_of: dt.datetime, look: str, *, valid: bool) -> dict[str, pa.Scalar]:
    """Return the leading columns of a readout's Parquet files."""
    return {
        "experiment": pa.scalar(experiment),
        "run": pa.scalar(run),
        "as_of": pa.scalar(as_of, TIMESTAMP_TYPE),
        "look": pa.scalar(look),
        "valid": pa.scalar(valid),
        "format_version": pa.scalar(FORMAT_VERSION),
    }


def with_provenance(table: pa.Table, provenance: Mapping[str, pa.Scalar]) -> pa.Table:
    """Return a table after leading columns that say which run it is from."""
    table = table.drop_columns([key for key in provenance if key in table.column_names])
    for position, (key, value) in enumerate(provenance.items()):
        table = table.add_column(position, key, pa.repeat(value, table.num_rows))
    return table


def as_parquet(table: pa.Table, provenance: Mapping[str, pa.Scalar]) -> bytes:
    sink = pa.BufferOutputStream()
    pq.write_table(with_provenance(table, provenance), sink)
    return bytes(sink.getvalue())


def as_csv(table: pa.Table) -> bytes:
    """Return CSV for spreadsheets, with a byte order mark and an apostrophe before text that looks like a formula."""
    joined = [pc.binary_join(column, ", ") if pa.types.is_list(column.type) else column for column in table.columns]
    columns = [
        pc.replace_substring_regex(column, FORMULA_START, r"'\1") if column.type == pa.string() else column
        for column in joined
    ]
    sink = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.table(columns, table.column_names), sink)
    return b"\xef\xbb\xbf" + bytes(sink.getvalue())


def _arrow_type(annotation: Any) -> pa.DataType:
    """Return the Arrow type of a field that is a plain type, an optional one, a `Literal` or a list of strings."""
    if arguments := get_args(annotation):
        return pa.list_(pa.string()) if get_origin(annotation) is list else _arrow_type(arguments[0])
    return ARROW_TYPES[str if isinstance(annotation, str) else annotation]
