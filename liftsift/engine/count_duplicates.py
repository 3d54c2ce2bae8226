"""Counts duplicate hashes by sorting them, which NumPy does several times as fast as DuckDB groups them."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from liftsift.engine.spill_store import SpillStore
from liftsift.engine.thread_pool import in_threads

# About this many hashes are compared at a time.
HASHES_PER_SORT = 2_000_000


def count_duplicates(batches: Iterable[pa.RecordBatch], store: SpillStore) -> int:
    """Return the number of rows less the number of distinct values, in batches with one column of 64-bit hashes."""
    chunks = list(in_threads(lambda batch: store.put(np.sort(batch.column(0).to_numpy())), batches))
    ranges = sum(len(chunk.load()) for chunk in chunks) // HASHES_PER_SORT + 1
    edges = np.arange(1, ranges, dtype=np.uint64) * np.uint64((2**64 - 1) // ranges)

    def count_in_range(index: int) -> int:
        sorted_chunks = (chunk.load() for chunk in chunks)
        parts = [np.split(hashes, np.searchsorted(hashes, edges))[index].copy() for hashes in sorted_chunks]
        return count_sorted_duplicates(np.sort(np.concatenate(parts)))

    return sum(in_threads(count_in_range, range(ranges))) if chunks else 0


def count_sorted_duplicates(values: np.ndarray) -> int:
    return int(np.count_nonzero(values[1:] == values[:-1]))
