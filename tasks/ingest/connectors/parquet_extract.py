"""Streams rows from a database or a lakehouse table into a temporary Parquet file."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

GROUP_ROWS, GROUP_BYTES = 250_000, 64_000_000


@dataclass(frozen=True)
class Extract:
    """A Parquet file of rows that were fetched. Its columns are numbered, and are called `names` in the source.

    `header` has all the source's columns, fetched or not. `beyond` has the sides of the time range on which rows were
    skipped. A `version` identifies the rows, whatever their order.
    """

    path: Path
    names: list[str]
    header: list[str]
    beyond: set[str] = field(default_factory=set)
    version: str | None = None
    warnings: list[str] = field(default_factory=list)
    earlier_version: str | None = None
    """If the last commit removed rows and may have failed, the file in the table's folder for the version before."""


def write(path: Path, types: list[pa.DataType], batches: Iterable[list[pa.Array]]) -> None:
    """Write batches of columns to a Parquet file, gathering small ones into row groups."""
    schema = pa.schema([(f"f{number}", kind) for number, kind in enumerate(types)])
    held: list[pa.Table] = []
    rows = size = 0
    with pq.ParquetWriter(path, schema) as writer:
        for columns in batches:
            held.append(pa.table(columns, names=schema.names).cast(schema))
            rows, size = rows + held[-1].num_rows, size + held[-1].nbytes
            if rows >= GROUP_ROWS or size >= GROUP_BYTES:
                writer.write_table(pa.concat_tables(held))
                held, rows, size = [], 0, 0
        if rows:
            writer.write_table(pa.concat_tables(held))
