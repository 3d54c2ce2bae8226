"""One scan of a large unit table that both shows which columns are whole and takes their moments.

For metrics and covariates that are plain columns, no later stage then needs to read them again.
"""

from __future__ import annotations

from collections.abc import Iterable, Sized
from dataclasses import dataclass
from functools import reduce
from typing import TypeVar

import numpy as np
import pyarrow as pa

from liftsift.engine import Engine, in_threads, sql
from liftsift.spec.model import MOST_VARIANTS
from liftsift.stats.estimation.moments import Moments
from liftsift.stats.estimation.shapes import Shape
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.formats.pieces import Pieces
from liftsift.tasks.ingest.scan import Column

# With a mean and a root sum of squares below this, no value is too large to be read.
LARGEST = 1e99
# Each column that a thread has open holds a page or two of its file.
OPEN_COLUMNS = 1000


@dataclass(frozen=True)
class Group:
    """Each column's shape, and the moments of all."""

    shapes: list[Shape]
    moments: Moments

    def merge(self, other: Group) -> Group:
        shapes = [ours.merge(theirs) for ours, theirs in zip(self.shapes, other.shapes, strict=True)]
        return Group(shapes, self.moments.merge(other.moments))


Groups = dict[object, Group]
Variants = TypeVar("Variants", bound=Sized)


@dataclass(frozen=True)
class Census:
    """`whole` has the place of each column with a readable number in every row. What the others have is undefined."""

    whole: dict[str, int]
    groups: Groups

    def of_arms(self, spellings: Iterable[list[str]], sizes: list[int]) -> list[Group] | None:
        """Each arm's group, if every row of its variant is one of its units."""
        parts = [[self.groups[name] for name in names if name in self.groups] for names in spellings]
        if [sum(part.moments.count(0) for part in arm) for arm in parts] != sizes or not all(sizes):
            return None
        with np.errstate(all="ignore"):
            return [reduce(Group.merge, arm) for arm in parts]


def take_census(engine: Engine, pieces: Pieces, variant: Column, numbers: dict[str, str]) -> Census | None:
    """Each staged name maps to its column of the scan. With None, the engine is left to find out what is wrong."""
    columns = {name: raw for name, raw in numbers.items() if pieces.has_numbers(raw)}
    wanted = [pieces.fields[raw].name for raw in (variant.sql, *columns.values()) if raw in pieces.fields]
    if not (columns and pieces.has_names(variant.sql)) or len(set(wanted)) < len(wanted):
        return None

    def work(batches: Iterable[pa.RecordBatch]) -> Groups:
        with np.errstate(all="ignore"):
            return reduce(_merged, map(_by_variant, batches), {})

    try:
        with np.errstate(all="ignore"):
            as_written = reduce(
                _merged, in_threads(work, pieces.read(wanted), most=OPEN_COLUMNS // len(wanted)), Groups()
            )
            engine.register("written", pa.table({variant.sql: list(as_written), "n": range(len(as_written))}))
            names = engine.rows(sql("SELECT $name FROM written ORDER BY n", name=values.text(variant)))
            groups = reduce(_merged, ({name: each} for (name,), each in zip(names, as_written.values(), strict=True)))
            sizes = [
                abs(each.moments.mean) + np.sqrt(each.moments.products.diagonal()[:-1]) for each in groups.values()
            ]
    except (OSError, OverflowError, pa.ArrowException):
        return None
    return Census({name: j for j, name in enumerate(columns) if all(size[j] < LARGEST for size in sizes)}, groups)


def _by_variant(batch: pa.RecordBatch) -> Groups:
    """A column with a gap is NaN here, which spoils only its own sums."""
    variants = batch.column(0).dictionary_encode()
    names = _few([*variants.dictionary.to_pylist(), None])
    codes = variants.indices.cast(pa.uint8()).fill_null(len(names) - 1).to_numpy()
    order, rows = np.argsort(codes, kind="stable"), np.empty((batch.num_columns - 1, batch.num_rows))
    for row, column in zip(rows, batch.columns[1:], strict=True):
        numbers = np.full(len(row), np.nan) if column.null_count else column.to_numpy(zero_copy_only=False)
        numbers.astype(float, copy=False).take(order, out=row, mode="clip")
    parts = zip(names, np.hsplit(rows, np.bincount(codes, minlength=len(names)).cumsum()), strict=False)
    found = ({name: Group(Shape.of_rows(part), Moments.of_all(part))} for name, part in parts if part.size)
    return reduce(_merged, found, {})


def _merged(ours: Groups, theirs: Groups) -> Groups:
    return _few(ours | {name: ours[name].merge(each) if name in ours else each for name, each in theirs.items()})


def _few(variants: Variants) -> Variants:
    if len(variants) > 2 * MOST_VARIANTS:
        raise OverflowError
    return variants
