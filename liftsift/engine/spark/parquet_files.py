"""Reads Parquet files with DuckDB on Spark's executors, because Spark hands rows to Python slowly."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import pyarrow as pa
from sqlglot import exp

from liftsift.engine.spark.arrow_batches import Batches
from liftsift.engine.spark.distributed_rows import Shares
from liftsift.engine.spark.executor_functions import Inputs, evaluated
from liftsift.engine.spark.shuffle_and_persist import Cluster
from liftsift.engine.sql_builder import as_text

PIECE_ROWS = 500_000


class Piece(NamedTuple):
    file: int
    start: int
    stop: int


@dataclass(frozen=True)
class Files:
    """All have the `schema`, by position. Their `patterns` are SQL, and their `pieces` are of whole row groups."""

    patterns: list[str]
    schema: pa.Schema
    pieces: list[Piece]

    @classmethod
    def of(cls, table: exp.Table, timezone: str) -> Files:
        """From `read_parquet([...]) AS name(columns)`."""
        patterns, pieces = [as_text(each) for each in next(table.find_all(exp.Array)).expressions], []
        for file, pattern in enumerate(patterns):
            groups = f"SELECT max(row_group_num_rows) FROM parquet_metadata({pattern}) GROUP BY row_group_id"
            sizes = evaluated(f"{groups} ORDER BY row_group_id", timezone, {}).column(0).to_pylist()
            start = stop = 0
            for number, size in enumerate(sizes, 1):
                if (stop := stop + size) - start >= PIECE_ROWS or number == len(sizes):
                    pieces.append(Piece(file, start, stop))
                    start = stop
        empty = evaluated(f"SELECT *, file_index FROM {as_text(table)} LIMIT 0", timezone, {})
        return cls(patterns, empty.schema, pieces)

    def shares(self, cluster: Cluster, wanted: Collection[str] | None, first: int | None) -> Shares:
        """Of all rows, or of the `first`."""
        pieces, rows = [], 0
        for file, start, stop in self.pieces:
            if size := stop - start if first is None else min(stop - start, first - rows):
                pieces.append(Piece(file, start, start + size))
                rows += size
        names = [name for name in self.schema.names[:-1] if wanted is None or name in wanted]
        shares, empty = min(cluster.shares_for(rows), len(pieces)) or 1, self.schema.empty_table()
        read = partial(_queries, self.patterns, self.schema.names[:-1], names, pieces)
        frame = cluster.session.range(0, len(pieces), 1, shares)
        return Shares(cluster, frame, read, {"chunk": empty.select([*names, "file_index"])}, rows=rows, shares=shares)


def _queries(
    patterns: list[str], columns: list[str], names: list[str], pieces: list[Piece], numbers: Batches
) -> Iterator[Inputs]:
    for file, start, stop in (pieces[number] for batch in numbers for number in batch.column(0).to_pylist()):
        yield {
            "chunk": f"""SELECT {", ".join([*names, f"{file}::UBIGINT AS file_index"])}
                         FROM read_parquet({patterns[file]}, hive_partitioning = false) AS stored({", ".join(columns)})
                         WHERE file_row_number >= {start} AND file_row_number < {stop}"""
        }
