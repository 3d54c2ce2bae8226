"""Converts Arrow columns to NumPy."""

import numpy as np
import pyarrow as pa


def to_numpy(column: pa.Array | pa.ChunkedArray, missing: int | None = None) -> np.ndarray:
    """Return a column of numbers or booleans. A missing number is `missing` or NaN, and a missing boolean false."""
    is_boolean = column.type == pa.bool_()
    if column.null_count and (is_boolean or missing is not None):
        column = column.fill_null(False if is_boolean else missing)
    if not is_boolean:
        return np.asarray(column.to_numpy(zero_copy_only=False))
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    # NumPy unpacks bits ten times as fast as Arrow.
    bits = np.frombuffer(column.buffers()[1] or b"", np.uint8)
    return np.unpackbits(bits, count=column.offset + len(column), bitorder="little")[column.offset :].view(bool)
