"""Blocks on Spark. Rows travel in packs, one for each block of a batch, since Spark shuffles single rows slowly."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from liftsift.engine.blocks import SPLIT_ROWS, Block, Split, by_bin, gathered, runs_of, whole_blocks

Batches = Iterator[pa.RecordBatch]

PACKS = "block int, part string, pack binary"
SCHEMA = pa.schema({"block": pa.int32(), "part": pa.string(), "pack": pa.binary()})
UNITS = ""


def packed_rows(names: Sequence[str], split: Split[Any], batches: Batches) -> Batches:
    """Block 0 carries the summaries."""
    for batch in map(pa.concat_batches, gathered(batches, SPLIT_ROWS)):
        summary, bins, columns = split(batch)
        edges, columns = by_bin(bins, columns)
        runs = {(n // len(names) + 1, names[n % len(names)]): own for n, own in runs_of(edges).items()}
        packs = {key: {name: each[own] for name, each in columns.items()} for key, own in runs.items()}
        yield _packs({(0, ""): summary, **packs})


def packed_units(batches: Batches) -> Batches:
    for batch in map(pa.concat_batches, gathered(batches, SPLIT_ROWS)):
        edges, order = by_bin(batch.column("block").to_numpy(), {"row": np.arange(batch.num_rows)})
        yield _packs({(n + 1, UNITS): batch.take(order["row"][own]) for n, own in runs_of(edges).items()})


def blocks(empty: Block, batches: Batches) -> Iterator[Block]:
    """From packs in the order of their blocks."""
    for _, packs in whole_blocks(batches):
        parts: dict[str, list[Any]] = {name: [columns] for name, columns in empty.rows.items()} | {UNITS: []}
        for name, pack in zip(packs.column("part").to_pylist(), packs.column("pack"), strict=True):
            parts[name].append(pickle.loads(pack.as_buffer()))
        rows = {
            name: {key: np.concatenate([part[key] for part in parts[name]]) for key in columns}
            for name, columns in empty.rows.items()
        }
        yield Block(pa.Table.from_batches(parts[UNITS]).sort_by("seat").combine_chunks(), rows)


def _packs(contents: Mapping[tuple[int, str], object]) -> pa.RecordBatch:
    packs = [pickle.dumps(each, protocol=5) for each in contents.values()]
    return pa.record_batch([*map(list, zip(*contents, strict=True)), packs], SCHEMA)
