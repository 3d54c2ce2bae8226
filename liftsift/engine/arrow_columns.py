"""Converts Arrow columns to NumPy, and runs SQL on Arrow tables inside a block's function."""

from collections.abc import Mapping
from functools import cache

import duckdb
import numpy as np
import pyarrow as pa

from liftsift.engine.duckdb_engine import connect
from liftsift.engine.sql_builder import Sql, as_text, select


def to_numpy(column: pa.Array | pa.ChunkedArray) -> np.ndarray:
    """Return a column of numbers or booleans. A missing number becomes NaN, and a missing boolean false."""
    if column.type != pa.bool_():
        return np.asarray(column.to_numpy(zero_copy_only=False))
    column = column.fill_null(False) if column.null_count else column
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    # NumPy unpacks bits ten times as fast as Arrow.
    bits = np.frombuffer(column.buffers()[1] or b"", np.uint8)
    return np.unpackbits(bits, count=column.offset + len(column), bitorder="little")[column.offset :].view(bool)


def compute_in_sql(expression: Sql, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Evaluate a SQL expression on each row of some columns."""
    with _connection().cursor() as cursor:
        cursor.register("given", pa.table(dict(columns)))
        return to_numpy(cursor.sql(as_text(select({"result": expression}).from_("given"))).to_arrow_table()[0])


@cache
def _connection() -> duckdb.DuckDBPyConnection:
    return connect("UTC", threads="1")
