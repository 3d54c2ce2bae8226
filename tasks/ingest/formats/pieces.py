"""Columns that Arrow can hand over as they lie, in pieces that threads can read side by side.

Exporting them from DuckDB would take half as long again.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq

from liftsift.tasks.ingest.connectors.files import File

BATCH_ROWS, BATCH_VALUES = 65_536, 4_000_000
BUFFER_BYTES = 1 << 18


@dataclass(frozen=True)
class Pieces:
    """`fields` is by liftsift's name for a column. `read` takes the source's names, the variant's first."""

    fields: dict[str, pa.Field]
    read: Callable[[list[str]], Iterator[Iterable[pa.RecordBatch]]]

    def has_numbers(self, column: str) -> bool:
        kind = self.fields[column].type if column in self.fields else pa.null()
        return bool(pa.types.is_integer(kind) or kind in (pa.bool_(), pa.float32(), pa.float64()))

    def has_names(self, column: str) -> bool:
        kind = self.fields[column].type if column in self.fields else pa.null()
        kind = kind.value_type if pa.types.is_dictionary(kind) else kind
        return bool(
            pa.types.is_signed_integer(kind) or kind in (pa.bool_(), pa.string(), pa.large_string(), pa.string_view())
        )


def of_table(table: pa.Table, names: list[str]) -> Pieces:
    def read(wanted: list[str]) -> Iterator[Iterable[pa.RecordBatch]]:
        return ([batch] for batch in table.select(wanted).to_batches(_rows(wanted)))

    return Pieces(dict(zip(names, table.schema, strict=True)), read)


def of_parquet(files: list[File], schemas: list[pa.Schema], names: dict[str, str]) -> Pieces:
    """Only columns that have one type in every file, and that no folder named key=value stands in for."""
    shared = set.intersection(*({(field.name, field.type) for field in schema} for schema in schemas))
    paths = " ".join(str(file.readable.absolute()).lower() for file in files)
    fields = {
        names[name]: pa.field(name, kind) for name, kind in shared if name in names and f"{name.lower()}=" not in paths
    }
    return Pieces(fields, partial(_row_groups, files))


def _row_groups(files: list[File], wanted: list[str]) -> Iterator[Iterable[pa.RecordBatch]]:
    def batches(file: File, metadata: pq.FileMetaData, group: int) -> Iterator[pa.RecordBatch]:
        options = {"read_dictionary": wanted[:1], "pre_buffer": False, "buffer_size": BUFFER_BYTES}
        with pq.ParquetFile(file.readable, metadata=metadata, **options) as reader:
            for batch in reader.iter_batches(_rows(wanted), [group], wanted, use_threads=False):
                yield batch.select(wanted)

    for file in files:
        metadata = pq.read_metadata(file.readable)
        yield from (batches(file, metadata, group) for group in range(metadata.num_row_groups))


def _rows(columns: list[str]) -> int:
    return min(BATCH_ROWS, BATCH_VALUES // len(columns))
