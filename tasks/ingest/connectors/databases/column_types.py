"""Converts a database's column types to the types that the same rows would have in Parquet."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal
from uuid import UUID

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from liftsift.tasks.ingest.connectors.parquet_extract import write
from liftsift.tasks.ingest.connectors.time_filter_pushdown import Clock

Kind = Literal["text", "integer", "numeral", "single", "float", "boolean", "date", "local time", "instant"]
# Columns, each as Arrow or as Python's values.
Batch = Sequence[Any]

TYPES: dict[Kind, pa.DataType] = {
    "text": pa.string(),
    "integer": pa.int64(),
    "numeral": pa.string(),
    "single": pa.float32(),
    "float": pa.float64(),
    "boolean": pa.bool_(),
    "date": pa.date32(),
    "local time": pa.timestamp("us"),
    "instant": pa.timestamp("us", "UTC"),
}
ZERO_FRACTION, UUID_BYTES = r"\.0*$", 16
WHOLE_TYPES = (pa.int64(), pa.decimal128(38, 0))


@dataclass(frozen=True)
class Field:
    """A database column. `conversion` is the SQL that converts it, written {0}, to its `kind`.

    The kind `numeral` is an exact number as text.
    """

    name: str
    kind: Kind
    conversion: str = "{0}"

    @property
    def clock(self) -> Clock | None:
        if self.kind in ("date", "local time", "instant"):
            return "dates"
        return "numbers" if self.kind in ("integer", "numeral") else None


def save(path: Path, fields: list[Field], batches: Iterable[Batch]) -> None:
    """Save batches to a file.

    Numbers that come as text are typed in a second pass, since the type depends on all of them.
    """
    types, kinds = [TYPES[field.kind] for field in fields], [field.kind for field in fields]
    write(path, types, ([to_arrow(*pair) for pair in zip(batch, kinds, strict=True)] for batch in batches))
    if "numeral" not in kinds:
        return
    with pq.ParquetFile(written := path.replace(path.with_suffix(".numerals"))) as reader:
        types = [_choose_numeral_type(reader, n) if kind == "numeral" else types[n] for n, kind in enumerate(kinds)]
        write(path, types, (batch.columns for batch in reader.iter_batches()))
    written.unlink()


def to_arrow(values: Any, kind: Kind) -> pa.Array:
    """Convert one column of a driver's batch to the Arrow type of its kind."""
    is_arrow = isinstance(values, pa.Array | pa.ChunkedArray)
    if kind == "numeral":
        text = values.cast(pa.string()) if is_arrow else pa.array(map(_text, values), pa.string())
        return pc.replace_substring_regex(pc.if_else(pc.equal(text, "NaN"), None, text), ZERO_FRACTION, "")
    if is_arrow and kind in ("local time", "instant") and not pa.types.is_temporal(values.type):
        values = values.cast(pa.int64())  # Microseconds, in whichever type the batch found wide enough.
    if kind != "text":
        # Times lose their nanoseconds, as they do in the engine.
        return values.cast(TYPES[kind], safe=kind == "integer") if is_arrow else pa.array(values, TYPES[kind])
    if is_arrow:
        values = values.cast(pa.binary())
        with suppress(pa.ArrowInvalid):
            return values.cast(pa.string())
    return pa.array(map(_text, values.to_pylist() if is_arrow else values), pa.string())


def _text(value: object) -> str | None:
    """Return a value as text. Bytes that are not UTF-8 become a UUID if they are as long as one, and otherwise hex."""
    if not isinstance(value, bytes):
        return None if value is None else str(value)
    try:
        return value.decode()
    except UnicodeDecodeError:
        return str(UUID(bytes=value)) if len(value) == UUID_BYTES else value.hex()


def _choose_numeral_type(reader: pq.ParquetFile, column: int) -> pa.DataType:
    """Return the type for a column of numerals. Whole numbers may be ids, so they keep every digit."""
    types = [*WHOLE_TYPES, pa.string()]
    for batch in reader.iter_batches(columns=[reader.schema_arrow.names[column]]):
        if pc.any(pc.match_substring_regex(batch[0], r"[^-\d]")).as_py():
            return pa.float64()
        while not _fits(batch[0], types[0]):
            del types[0]
    return types[0]


def _fits(numerals: pa.Array, kind: pa.DataType) -> bool:
    if pa.types.is_decimal(kind):
        return bool((pc.max(pc.binary_length(numerals)).as_py() or 0) <= kind.precision)
    with suppress(pa.ArrowInvalid):
        return numerals.cast(kind) is not None
    return False
