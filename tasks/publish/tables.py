"""The results as tables. Their columns never depend on the data, so a whole history can be queried as one."""

import datetime as dt
from typing import Any, get_args

import pyarrow as pa
import pyarrow.parquet as pq

from liftsift.records import Record
from liftsift.results import Results

TABLES: dict[str, type[Record]] = {
    name: row
    for name, field in Results.model_fields.items()
    for row in get_args(field.annotation)
    if isinstance(row, type) and issubclass(row, Record) and name != "inputs"
}
TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64(), bool: pa.bool_(), dt.date: pa.date32()}


def as_table(results: Results, name: str) -> pa.Table:
    schema = pa.schema({key: _type(field.annotation) for key, field in TABLES[name].model_fields.items()})
    return pa.Table.from_pylist([row.model_dump() for row in getattr(results, name)], schema)


def parquet_files(results: Results, run: str) -> dict[str, bytes]:
    provenance = {
        "experiment": pa.scalar(results.experiment),
        "run": pa.scalar(run),
        "as_of": pa.scalar(results.as_of, pa.timestamp("us", "UTC")),
        "look": pa.scalar(results.look),
        "valid": pa.scalar(results.valid),
        "format_version": pa.scalar(results.format_version),
    }
    files = {}
    for name in TABLES:
        table = as_table(results, name)
        for position, (key, value) in enumerate(provenance.items()):
            table = table.add_column(position, key, pa.repeat(value, table.num_rows))
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink)
        files[f"{name}.parquet"] = sink.getvalue().to_pybytes()
    return files


def _type(annotation: Any) -> pa.DataType:
    """A field is a plain type, an optional one, or a choice of texts."""
    first = next(iter(get_args(annotation)), annotation)
    return TYPES[str if isinstance(first, str) else first]
