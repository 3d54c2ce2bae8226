"""Stores events by blocks of units, so that NumPy can process one block's events within the processor's cache."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from io import BufferedRandom
from itertools import accumulate, chain, groupby, pairwise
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
Splitter = Callable[[pa.Table], Split[T]]
"""It makes a `Split` that may look things up in a small table."""
Wanted = Mapping[str, Sequence[str]]
"""The columns to read of each partition."""

# So many rows are binned together, that each bin gets many.
SPLIT_ROWS = 750_000
# The system fills no more buffers in one call.
MOST_TARGETS = 1024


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


def gathered(batches: Iterable[pa.RecordBatch], least: int) -> Iterator[list[pa.RecordBatch]]:
    """With at `least` so many rows at a time. A reader's batches may be as small as a file's row groups."""
    held, rows = [], 0
    for batch in batches:
        held.append(batch)
        if (rows := rows + batch.num_rows) >= least:
            yield held
            held, rows = [], 0
    if rows:
        yield held


def by_bin(bins: np.ndarray, columns: Columns) -> tuple[np.ndarray, Columns]:
    """The rows in the order of their bins, and edges: bin b runs from `edges[b - 1]` to `edges[b]`."""
    # NumPy sorts integers of one or two bytes by counting.
    bins = bins.astype(np.min_scalar_type(bins.max(initial=0)))
    order = np.argsort(bins, kind="stable")
    ends = np.searchsorted(bins.take(order), np.arange(int(bins.max(initial=0)) + 1, dtype=bins.dtype), "right")
    return ends - ends[0], {name: each.take(order[ends[0] :], mode="clip") for name, each in columns.items()}


def runs_of(edges: np.ndarray) -> dict[int, slice]:
    """Each bin that has rows, by its number less one."""
    return {number: slice(start, stop) for number, (start, stop) in enumerate(pairwise(edges.tolist())) if start < stop}


class Spill:
    """The bins of a scan in a file with no name, which the system keeps in memory if it has room.

    It is written in runs, sorted by bin. Within a run a bin's columns lie together, so that one call reads them all.
    """

    def __init__(self, folder: Path, example: Columns) -> None:
        self._types = {name: each.dtype for name, each in example.items()}
        self._width = sum(each.itemsize for each in self._types.values())
        self._runs: list[tuple[list[int], int]] = []
        self._file = BufferedRandom(TemporaryFile(dir=folder, buffering=0), 2**20)  # noqa: SIM115
        self._lock = Lock()

    def add(self, pieces: Sequence[tuple[np.ndarray, Columns]]) -> None:
        """One run, from pieces that are each sorted `by_bin`."""
        parts: list[list[memoryview]] = [[] for _ in range(max(len(edges) for edges, _ in pieces))]
        for name, kind in self._types.items():
            for edges, columns in pieces:
                column = columns[name].astype(kind, copy=False).data
                for number, own in runs_of(edges).items():
                    parts[number].append(column[own])
        sizes = (sum(each.nbytes for each in own) // self._width for own in parts[:-1])
        with self._lock:
            self._runs.append((list(accumulate(sizes, initial=0)), self._file.seek(0, os.SEEK_END)))
            self._file.writelines(chain.from_iterable(parts))
            self._file.flush()

    def read(self, number: int, names: Sequence[str]) -> Columns:
        runs = [
            (edges[number] - edges[number - 1], start + edges[number - 1] * self._width)
            for edges, start in self._runs
            if number < len(edges) and edges[number] > edges[number - 1]
        ]
        found = {name: np.empty(sum(rows for rows, _ in runs), kind) for name, kind in self._types.items()}
        done = 0
        for rows, offset in runs:
            if self._read_into([each[done : done + rows] for each in found.values()], offset) < rows * self._width:
                raise OSError("a temporary file was cut short")
            done += rows
        return {name: found[name] for name in names}

    def close(self) -> None:
        """The system takes about a second a gigabyte to free it, for which nothing need wait."""
        Thread(target=self._file.close, daemon=True).start()

    def _read_into(self, targets: list[np.ndarray], offset: int) -> int:
        if hasattr(os, "preadv") and len(targets) <= MOST_TARGETS:
            return os.preadv(self._file.fileno(), [each.data for each in targets], offset)
        with self._lock:
            self._file.seek(offset)
            return sum(self._file.readinto(each.data) for each in targets)
