"""Rows kept by blocks of units, so that a block's events can be worked on in NumPy, in the processor's cache."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from pathlib import Path
from threading import Lock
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
    """The bins of a scan in one file, which the system keeps in memory if it has room. Each batch is a sorted run."""

    def __init__(self, path: Path, example: Columns) -> None:
        self._path, self._types = path, {name: each.dtype for name, each in example.items()}
        self._runs: list[tuple[np.ndarray, dict[str, int]]] = []
        self._lock = Lock()
        path.write_bytes(b"")

    def add(self, bins: np.ndarray, columns: Columns) -> None:
        (edges, columns), starts = by_bin(bins, columns), {}
        with self._lock, self._path.open("ab") as file:
            for name, each in columns.items():
                starts[name] = file.tell()
                file.write(each.astype(self._types[name], copy=False).data)
            self._runs.append((edges, starts))

    def read(self, number: int, names: Sequence[str]) -> Columns:
        runs = [
            (int(edges[number - 1]), int(edges[number]), starts) for edges, starts in self._runs if number < len(edges)
        ]
        found = {name: np.empty(sum(stop - start for start, stop, _ in runs), self._types[name]) for name in names}
        with self._path.open("rb", buffering=0) as file:
            for name, column in found.items():
                rest = column.view(np.uint8).data
                for start, stop, starts in runs:
                    file.seek(starts[name] + start * column.itemsize)
                    rest = rest[file.readinto(rest[: (stop - start) * column.itemsize]) :]
                if len(rest):
                    raise OSError(f"{self._path} was cut short")
        return found
