"""Reads stored columns directly through Arrow, in chunks that threads can process in parallel.

Exporting them from DuckDB would take half as long again.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from liftsift.tasks.ingest.connectors.file_discovery import File
from liftsift.tasks.ingest.connectors.partition_pruning import statistics

BATCH_ROWS, BATCH_VALUES = 131_072, 6_000_000
# Each column is read through a buffer, since all columns' whole chunks of a row group could fill the memory.
BUFFER_BYTES = 1 << 18
LARGEST = 1e100

Reader = Callable[[], Iterable[pa.RecordBatch]]


@dataclass(frozen=True)
class ArrowChunks:
    """A source's stored columns, which Arrow can read chunk by chunk.

    `fields` is by liftsift's name for a column, and the functions take the source's names. `read` returns a reader for
    each chunk of some columns, of which the first must be the variant. `extremes` gives the minimum and maximum of a
    numeric column in each chunk, or NaN where they are not known.
    """

    fields: dict[str, pa.Field]
    read: Callable[[list[str]], list[Reader]]
    extremes: Callable[[str], Iterable[float]]

    def is_finite(self, column: str) -> bool:
        """Return whether a column holds numbers, none of them too large to be read."""
        kind = self.fields[column].type if column in self.fields else pa.null()
        if kind in (pa.float32(), pa.float64()):
            return all(abs(end) < LARGEST for end in self.extremes(self.fields[column].name))
        return bool(pa.types.is_integer(kind) or kind == pa.bool_())

    def holds_names(self, column: str) -> bool:
        """Return whether a column is of a type that can name variants."""
        kind = self.fields[column].type if column in self.fields else pa.null()
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        return bool(
            pa.types.is_signed_integer(kind) or kind in (pa.bool_(), pa.string(), pa.large_string(), pa.string_view())
        )


def of_table(table: pa.Table, names: list[str]) -> ArrowChunks:
    def read(wanted: list[str]) -> list[Reader]:
        return [partial(list, [batch]) for batch in table.select(wanted).to_batches(_rows_per_batch(wanted))]

    def extremes(name: str) -> Iterable[float]:
        return (end or 0 for end in pc.min_max(table.column(name)).as_py().values())

    return ArrowChunks(dict(zip(names, table.schema, strict=True)), read, extremes)


def of_parquet(files: list[File], footers: list[pq.FileMetaData], names: dict[str, str]) -> ArrowChunks:
    """Describe Parquet files for reading by Arrow, with only the columns that have one type in every file."""
    schemas = [footer.schema.to_arrow_schema() for footer in footers]
    shared = set.intersection(*({(field.name, field.type) for field in schema} for schema in schemas))
    fields = {names[name]: pa.field(name, kind) for name, kind in shared if name in names}
    return ArrowChunks(fields, partial(_row_group_readers, files, footers), partial(_read_extremes, footers))


def _read_extremes(footers: list[pq.FileMetaData], name: str) -> Iterator[float]:
    for footer in footers:
        for known in statistics(footer, name):
            yield from (known.min, known.max) if known else (math.nan,)


def _row_group_readers(files: list[File], footers: list[pq.FileMetaData], wanted: list[str]) -> list[Reader]:
    def batches(file: File, metadata: pq.FileMetaData, group: int) -> Iterator[pa.RecordBatch]:
        options = {"read_dictionary": wanted[:1], "pre_buffer": False, "buffer_size": BUFFER_BYTES}
        with pq.ParquetFile(file.readable, metadata=metadata, **options) as reader:
            for batch in reader.iter_batches(_rows_per_batch(wanted), [group], wanted, use_threads=False):
                yield batch.select(wanted)

    return [
        partial(batches, file, metadata, group)
        for file, metadata in zip(files, footers, strict=True)
        for group in range(metadata.num_row_groups)
    ]


def _rows_per_batch(columns: list[str]) -> int:
    return min(BATCH_ROWS, BATCH_VALUES // len(columns))
