"""Rows kept by blocks of units, so that a block's events can be worked on in NumPy, in the processor's cache."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path
from tempfile import TemporaryFile
from threading import Lock, Thread
from typing import TypeVar

import numpy as np
import pyarrow as pa

T = TypeVar("T")

Columns = dict[str, np.ndarray]
Split = Callable[[pa.RecordBatch], tuple[T, np.ndarray, Columns]]
"""From a batch to a summary of it, each row's bin, and the columns to keep.

Bin 0 is not kept. The rest are each partition's share of block 1, then of block 2, and so on.
"""
Wanted = Mapping[str, Sequence[str]]
"""The columns to read of each partition."""

SPLIT_ROWS = 750_000


@dataclass(frozen=True)
class Block:
    """A block's units, in order, and its rows of each partition, in no order."""

    units: pa.Table
    rows: dict[str, Columns]


def whole_blocks(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, pa.Table]]:
    """Each value of the column `block`, by which the batches are sorted, with all its rows."""
    for block, pieces in groupby(_pieces(batches), key=lambda piece: piece[0]):
        yield block, pa.Table.from_batches([rows for _, rows in pieces])


def _pieces(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, pa.RecordBatch]]:
    for batch in (each for each in batches if each.num_rows):
        blocks = batch.column("block").to_numpy()
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(blocks)) + 1), len(blocks)]):
            yield int(blocks[start]), batch.slice(start, stop - start)


def by_bin(bins: np.ndarray, columns: Columns) -> tuple[np.ndarray, Columns]:
    """The rows in the order of their bins, and edges: bin b runs from `edges[b - 1]` to `edges[b]`."""
    # NumPy sorts integers of one or two bytes by counting.
    bins = bins.astype(np.min_scalar_type(bins.max(initial=0)))
    order = np.argsort(bins, kind="stable")
    ends = np.searchsorted(bins.take(order), np.arange(int(bins.max(initial=0)) + 1, dtype=bins.dtype), "right")
    return ends - ends[0], {name: each.take(order[ends[0] :], mode="clip") for name, each in columns.items()}


class Spill:
    """The bins of a scan in a file with no name, which the system keeps in memory if it has room.

    Each batch is a run, sorted by bin.
    """

    def __init__(self, folder: Path, example: Columns) -> None:
        self._types = {name: each.dtype for name, each in example.items()}
        self._runs: list[tuple[np.ndarray, dict[str, int]]] = []
        self._file, self._lock = TemporaryFile(dir=folder), Lock()  # noqa: SIM115

    def add(self, bins: np.ndarray, columns: Columns) -> None:
        (edges, columns), starts = by_bin(bins, columns), {}
        with self._lock:
            for name, each in columns.items():
                starts[name] = self._file.seek(0, os.SEEK_END)
                self._file.write(each.astype(self._types[name], copy=False).data)
            self._file.flush()
            self._runs.append((edges, starts))

    def read(self, number: int, names: Sequence[str]) -> Columns:
        runs = [
            (int(edges[number - 1]), int(edges[number]), starts) for edges, starts in self._runs if number < len(edges)
        ]
        found = {name: np.empty(sum(stop - start for start, stop, _ in runs), self._types[name]) for name in names}
        for name, column in found.items():
            rest, size = column.view(np.uint8).data, column.itemsize
            for start, stop, starts in runs:
                rest = rest[self._read_into(rest[: (stop - start) * size], starts[name] + start * size) :]
            if len(rest):
                raise OSError("a temporary file was cut short")
        return found

    def close(self) -> None:
        """The system takes about a second a gigabyte to free it, for which nothing need wait."""
        Thread(target=self._file.close, daemon=True).start()

    def _read_into(self, target: memoryview, offset: int) -> int:
        if hasattr(os, "preadv"):
            return os.preadv(self._file.fileno(), [target], offset)
        with self._lock:
            self._file.seek(offset)
            return self._file.readinto(target)
