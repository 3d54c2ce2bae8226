"""Counts duplicate hashes by sorting them, which NumPy does several times as fast as DuckDB groups them."""

from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa

from liftsift.engine.thread_pool import in_threads

PARTS, MOST_HELD = 128, 12_000_000
EDGES = np.arange(1, PARTS, dtype=np.uint64) * np.uint64(2**64 // PARTS)


def count_repeats(batches: Iterable[pa.RecordBatch], scratch: Path) -> int:
    """Hashes are parted by their size. When they are many, the parts go to files and are read back a few at a time."""
    with TemporaryDirectory(dir=scratch) as folder:
        files, held, count = [Path(folder, str(part)) for part in range(PARTS)], list[list[np.ndarray]](), 0
        for parts in in_threads(_parted, batches):
            held.append(parts)
            if (count := count + sum(map(len, parts))) > MOST_HELD:
                for file, pieces in zip(files, zip(*held, strict=True), strict=True):
                    with file.open("ab") as stream:
                        stream.writelines(piece.data for piece in pieces)
                held, count = [], 0

        if len(held) < 2 and not files[0].exists():
            return sum(repeats_in(each) for parts in held for each in parts)

        def of_part(part: int) -> int:
            stored = np.fromfile(files[part], np.uint64) if files[part].exists() else EDGES[:0]
            hashes = np.concatenate([stored, *(parts[part] for parts in held)])
            hashes.sort()
            return repeats_in(hashes)

        return sum(in_threads(of_part, range(PARTS)))


def repeats_in(ordered: np.ndarray) -> int:
    return int(np.count_nonzero(ordered[1:] == ordered[:-1]))


def _parted(batch: pa.RecordBatch) -> list[np.ndarray]:
    hashes = np.sort(batch.column(0).to_numpy())
    return np.split(hashes, np.searchsorted(hashes, EDGES))
