"""Counting repeated hashes by sorting them, which NumPy does several times as fast as DuckDB groups them."""

from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa

from liftsift.engine.threads import in_threads

PARTS = 128
EDGES = np.arange(1, PARTS, dtype=np.uint64) * np.uint64(2**64 // PARTS)


def count_repeats(batches: Iterable[pa.RecordBatch], scratch: Path) -> int:
    """Hashes go to files by their size, so only one part of them is in memory at a time."""
    with TemporaryDirectory(dir=scratch) as folder:
        files = [Path(folder, str(part)) for part in range(PARTS)]
        for hashes in in_threads(lambda batch: np.sort(batch.column(0).to_numpy()), batches):
            for file, part in zip(files, np.split(hashes, np.searchsorted(hashes, EDGES)), strict=True):
                if len(part):
                    with file.open("ab") as stream:
                        stream.write(part.data)
        return sum(in_threads(_repeats_in, filter(Path.exists, files)))


def _repeats_in(file: Path) -> int:
    hashes = np.sort(np.fromfile(file, np.uint64))
    return int(np.count_nonzero(hashes[1:] == hashes[:-1]))
