"""From sorted batches to whole blocks of rows."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, pairwise

import numpy as np
import pyarrow as pa


def whole_blocks(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, pa.Table]]:
    """Each value of the column `block`, by which the batches are sorted, with all its rows."""
    for block, pieces in groupby(_pieces(batches), key=lambda piece: piece[0]):
        yield block, pa.Table.from_batches([rows for _, rows in pieces])


def aligned(readers: Sequence[pa.RecordBatchReader]) -> Iterator[list[pa.Table]]:
    """Each block of the first reader, with the other readers' rows of that block."""
    leader, *others = map(whole_blocks, readers)
    waiting = [next(other, None) for other in others]
    for block, rows in leader:
        tables = [rows]
        for number, other in enumerate(others):
            while (held := waiting[number]) and held[0] < block:
                waiting[number] = next(other, None)
            tables.append(held[1] if held and held[0] == block else readers[1 + number].schema.empty_table())
        yield tables


def _pieces(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[int, pa.RecordBatch]]:
    for batch in (each for each in batches if each.num_rows):
        blocks = batch.column("block").to_numpy()
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(blocks)) + 1), len(blocks)]):
            yield int(blocks[start]), batch.slice(start, stop - start)
