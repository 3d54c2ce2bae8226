"""Has a database count and checksum each day's rows, so that only the days that changed need be fetched."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pyarrow as pa
import sqlglot

from liftsift.tasks.ingest.connectors.daily_partitions import PARTITION, PartitionedTable, write_partitions
from liftsift.tasks.ingest.connectors.databases.column_types import Field, to_arrow
from liftsift.tasks.ingest.connectors.databases.driver import Driver
from liftsift.tasks.ingest.connectors.time_filter_pushdown import (
    Partition,
    SkippedRanges,
    partition_number_sql,
    partitions_sql,
)

HALF_BITS = 30


@dataclass
class ChecksummedTable(PartitionedTable):
    """Some `fields` of a relation. A partition's checksum is its number of rows, and the sum of their hashes.

    Fetched rows come with their hashes, so the checksum that is cached is always that of the very rows that are.
    """

    driver: Driver
    address: str = field(repr=False)
    relation: str
    fields: list[Field]
    skipped: SkippedRanges | None
    shards: str
    """A further condition on the rows, which may differ from run to run."""

    def __post_init__(self) -> None:
        self._time = self.driver.column(self.skipped.column) if self.skipped else ""
        self.key = ["database", self.address, self.relation, self.fields, self._time]

    def select(self, columns: list[str], partitions: list[Partition]) -> str:
        condition = f"{self.shards} AND ({partitions_sql(self._time, partitions)})"
        return f"SELECT {', '.join(columns)} FROM {self.relation} WHERE {condition}"

    def checksums(self, partitions: list[Partition]) -> list[str]:
        total = "CAST(SUM(CAST(liftsift_hash AS DECIMAL(38, 0))) AS VARCHAR(60))"
        query = f"""SELECT liftsift_partition, COUNT(*) AS liftsift_rows,
                           {sqlglot.transpile(total, write=self.driver.dialect)[0]} AS liftsift_total
                    FROM ({self._query(partitions, [])}) AS hashed GROUP BY liftsift_partition"""
        checksums = ["0 0"] * len(partitions)
        for batch in self.driver.read_batches(query):
            for number, rows, total in zip(*(to_arrow(column, "numeral").to_pylist() for column in batch), strict=True):
                checksums[int(number)] = f"{rows} {total}"
        return checksums

    def fetch(self, partitions: list[Partition], paths: list[Path]) -> list[str]:
        # The hashes are summed in two halves, which do not overflow.
        rows, high, low = np.zeros((3, len(partitions)), dtype=np.int64)
        names = [PARTITION, *(f"f{index}" for index in range(len(self.fields)))]

        def batches() -> Iterator[pa.RecordBatch]:
            for batch in self.driver.read_all(self._query(partitions, self.driver.select_list(self.fields))):
                numbers, hashes = (to_arrow(column, "numeral").cast(pa.int64()).to_numpy() for column in batch[:2])
                for total, terms in ((rows, 1), (high, hashes >> HALF_BITS), (low, hashes % 2**HALF_BITS)):
                    np.add.at(total, numbers, terms)
                columns = (to_arrow(column, one.kind) for column, one in zip(batch[2:], self.fields, strict=True))
                yield from pa.table([numbers, *columns], names).to_batches()

        write_partitions(paths, batches())
        return [f"{n} {(int(a) << HALF_BITS) + int(b)}" for n, a, b in zip(rows, high, low, strict=True)]

    def _query(self, partitions: list[Partition], columns: list[str]) -> str:
        number = f"{partition_number_sql(self._time, partitions)} AS liftsift_partition"
        return self.select([number, f"{self.driver.row_hash(self.fields)} AS liftsift_hash", *columns], partitions)
