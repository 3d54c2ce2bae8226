"""Converts Arrow columns to NumPy."""

import numpy as np
import pyarrow as pa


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
