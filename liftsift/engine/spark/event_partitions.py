"""Partitions an event log by blocks of units on Spark, and brings each block's events and units together."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from liftsift.engine.interface import T
from liftsift.engine.spark import executor_functions
from liftsift.engine.spark.arrow_batches import Batches, Pack, by_key, packed, packed_value
from liftsift.engine.spark.distributed_rows import Shares, shuffled_from
from liftsift.engine.spark.session import Origin
from liftsift.engine.spark.shuffle_and_persist import in_python, with_columns
from liftsift.engine.unit_blocks import Block, Columns, Splitter, by_bin, runs_of

# The key of the packs that hold summaries, and the part of those that hold a block's units.
SUMMARIES, UNITS = 0, -1


@dataclass(frozen=True)
class Partition:
    """Packs by block, with the columns of the `example`. Its log has so many `rows`, in up to so many `blocks`."""

    frame: Any
    example: Columns
    rows: int
    blocks: int

    def packs(self, names: Sequence[str], part: int) -> Any:
        return with_columns(self.frame, [list(self.example).index(name) for name in names], part)


def partitioned(
    rows: Shares, beside: Shares | None, parts: int, splitter: Splitter[T], merge: Callable[[T, T], T]
) -> tuple[list[Partition], T]:
    work, like = partial(_split, parts, splitter), beside.example if beside else pa.table({})
    nothing, _, example = splitter(like)(pa.RecordBatch.from_pylist([], rows.example.schema))
    with rows.running():
        packs = rows.mapped_beside(beside, work) if beside else rows.mapped(partial(work, like))
        packs = packs.localCheckpoint(eager=False)
        found = [pickle.loads(row["columns"][0]) for row in packs.where(f"key = {SUMMARIES}").collect()]
    kept, blocks = sum(each.rows for each in found), max((each.blocks for each in found), default=1)
    own = (packs.where(f"key <> {SUMMARIES} AND part = {part}") for part in range(parts))
    return [Partition(each, example, kept, blocks) for each in own], reduce(merge, (x.summary for x in found), nothing)


class Blocks(NamedTuple):
    """The packs of some units and their rows, in so many `shares`, and a block with nothing in it."""

    packs: Any
    shares: int
    empty: Block
    origin: Origin

    @classmethod
    def of(cls, units: Shares, wanted: Mapping[str, tuple[Partition, Sequence[str]]]) -> Blocks:
        empty = {name: {key: each.example[key] for key in keys} for name, (each, keys) in wanted.items()}
        partitions = [each for each, _ in wanted.values()]
        packs = [units.mapped(partial(executor_functions.to_keys, "block", UNITS))]
        packs += [
            each.packs(list(own), n) for n, (each, own) in enumerate(zip(partitions, empty.values(), strict=True))
        ]
        blocks = max((each.blocks for each in partitions), default=1)
        shares = min(units.cluster.shares_for((units.rows or 0) + sum(each.rows for each in partitions)), blocks)
        return cls(
            units.cluster.shuffled(packs, blocks, shares), shares, Block(units.example, empty), shuffled_from(units)
        )

    def mapped(self, work: Callable[[Iterator[Block]], Batches]) -> Any:
        empty = self.empty
        return in_python(self.packs, lambda batches: work(_blocks(empty, batches)))


class _Found(NamedTuple):
    summary: Any
    rows: int
    blocks: int


def _split(parts: int, splitter: Splitter[Any], beside: pa.Table, tables: executor_functions.Tables) -> Batches:
    split = splitter(beside)
    for table in filter(len, executor_functions.chunks(tables)):
        summary, bins, columns = split(pa.concat_batches(table.to_batches()))
        edges, columns = by_bin(bins, columns)
        rows, runs = pa.table(columns), runs_of(edges)
        yield packed_value(SUMMARIES, _Found(summary, len(rows), max(runs, default=0) // parts + 1))
        yield from packed((number // parts + 1, number % parts, rows[own]) for number, own in runs.items())


def _blocks(empty: Block, batches: Batches) -> Iterator[Block]:
    """A pack's part is the place of its partition among the empty block's."""

    def rows(packs: list[Pack], nothing: Columns) -> Columns:
        table = pa.concat_tables([pa.table(nothing), *(pack.table(list(nothing)) for pack in packs)])
        return {name: table.column(name).to_numpy() for name in nothing}

    for _, own in by_key(batches):
        parts = {part: list(packs) for part, packs in groupby(own, key=lambda pack: pack.part)}
        units = pa.concat_tables(pack.table(empty.units.column_names) for pack in parts[UNITS])
        units = units if (np.diff(units.column("seat").to_numpy()) > 0).all() else units.sort_by("seat")
        yield Block(
            units.combine_chunks(),
            {name: rows(parts.get(part, []), nothing) for part, (name, nothing) in enumerate(empty.rows.items())},
        )
