"""Computes the moments and ranges of a large unit table's plain columns in a first pass, directly through Arrow.

No later pass then needs to read the metrics and covariates that are such columns and have no missing values.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sized
from dataclasses import dataclass, field
from functools import reduce
from typing import TypeVar

import numpy as np
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Engine, in_threads, sql
from liftsift.spec import UNITS
from liftsift.spec.phases_and_exclusions import MAX_VARIANTS
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape
from liftsift.tasks.aggregate.metrics.event_metrics import position
from liftsift.tasks.ingest import Dataset, values
from liftsift.tasks.ingest.staging.staged_table import AsStored

# Each column that a thread has open holds a page or two of its file.
OPEN_COLUMNS = 1000
SAMPLED_ROWS, SAMPLED_VALUES, CACHED_VALUES = 50_000, 10_000_000, 65_536


@dataclass(frozen=True)
class Group:
    """Each column's shape, the moments of all, and some evenly spaced rows, in pieces of columns × rows."""

    shapes: list[Shape]
    moments: Moments
    sample: tuple[Floats, ...]

    def merge(self, other: Group) -> Group:
        shapes = [ours.merge(theirs) for ours, theirs in zip(self.shapes, other.shapes, strict=True)]
        return Group(shapes, self.moments.merge(other.moments), self.sample + other.sample)


Groups = dict[object, Group]
K = TypeVar("K")
Variants = TypeVar("Variants", bound=Sized)


@dataclass(frozen=True)
class Census:
    """`whole` has the place, in each of the `arms`, of every expression that is known to have no gaps."""

    whole: dict[exp.Expr, int] = field(default_factory=dict)
    arms: list[Group] = field(default_factory=list)

    def shapes(self, values: Mapping[K, exp.Expr]) -> dict[K, Shape]:
        """For those of the values that it knows."""
        places = {key: self.whole[value] for key, value in values.items() if value in self.whole}
        return {key: reduce(Shape.merge, (arm.shapes[place] for arm in self.arms)) for key, place in places.items()}

    def sample(self, value: exp.Expr) -> Floats:
        pieces = [piece[self.whole[value]] for arm in self.arms for piece in arm.sample] if value in self.whole else []
        return np.concatenate([np.empty(0), *pieces])

    def moments(self, values: Iterable[exp.Expr]) -> list[Moments]:
        """Each arm's, of some values that it knows."""
        return [arm.moments.of_columns([self.whole[value] for value in values]) for arm in self.arms]


def take_census(engine: Engine, dataset: Dataset) -> Census:
    """It knows nothing unless every row of each variant is one of its units."""
    table, cohort = dataset.units, dataset.cohort
    groups = _by_name(engine, table.as_stored, table.rows) if table.as_stored else {}
    written = [
        [groups[each] for each in cohort.spellings.get(name, [name]) if each in groups] for name in cohort.variants
    ]
    sizes = [sum(part.moments.count(0) for part in arm) for arm in written]
    if not table.as_stored or sizes != cohort.units or not all(sizes):
        return Census()
    with np.errstate(all="ignore"):
        arms = [reduce(Group.merge, arm) for arm in written]
    whole = {
        name: j
        for j, name in enumerate(table.as_stored.numbers)
        if all(np.isfinite(arm.moments.mean[j]) for arm in arms)
    }
    whole |= {
        f"y{position(dataset, name)}": whole[column]
        for name, metric in dataset.spec.metrics_on(UNITS).items()
        if (column := table.numbers[str(metric.column)]) in whole and not metric.where and metric.is_untransformed
    }
    return Census({sql(name): place for name, place in whole.items()}, arms)


def _by_name(engine: Engine, stored: AsStored, rows: int) -> Groups:
    """Each variant's rows. With none, the engine is left to find out what is wrong."""
    pieces, variant = stored.pieces, stored.variant
    wanted = [pieces.fields[raw].name for raw in (variant.sql, *stored.numbers.values()) if raw in pieces.fields]
    if not (stored.numbers and pieces.has_names(variant.sql)) or len(set(wanted)) < len(wanted):
        return {}

    step = rows // min(SAMPLED_ROWS, SAMPLED_VALUES // len(wanted)) | 1

    def work(batches: Iterable[pa.RecordBatch]) -> Groups:
        with np.errstate(all="ignore"):
            return reduce(_merged, (_by_variant(each, step) for each in batches), {})

    try:
        with np.errstate(all="ignore"):
            as_written = reduce(
                _merged, in_threads(work, pieces.read(wanted), most=OPEN_COLUMNS // len(wanted)), Groups()
            )
            engine.register("written", pa.table({variant.sql: list(as_written), "n": range(len(as_written))}))
            names = engine.rows(sql("SELECT $name FROM written ORDER BY n", name=values.text(variant)))
            return reduce(_merged, ({name: each} for (name,), each in zip(names, as_written.values(), strict=True)))
    except (OSError, OverflowError, pa.ArrowException):
        return {}


def _by_variant(batch: pa.RecordBatch, step: int) -> Groups:
    """A column with a gap is NaN here, which spoils only its own sums."""
    variants = batch.column(0).dictionary_encode()
    names = _few([*variants.dictionary.to_pylist(), None])
    codes = variants.indices.cast(pa.uint8()).fill_null(len(names) - 1).to_numpy()
    columns = [
        np.full(len(batch), np.nan)
        if each.null_count
        else each.to_numpy(zero_copy_only=False).astype(float, copy=False)
        for each in batch.columns[1:]
    ]
    members = ((name, np.flatnonzero(codes == code)) for code, name in enumerate(names))
    return reduce(_merged, ({name: _group(columns, own, step)} for name, own in members if len(own)), {})


def _group(columns: list[Floats], members: Ints, step: int) -> Group:
    """All the work on a few columns is done while they are in the processor's cache."""
    rows, sampled = np.empty((len(columns), len(members))), members[step // 2 :: step]
    shapes, together = [], max(CACHED_VALUES // len(members), 1)
    for start in range(0, len(columns), together):
        for each, row in zip(columns[start : start + together], rows[start:], strict=False):
            each.take(members, out=row, mode="clip")
        shapes += Shape.centring(rows[start : start + together])
    moments = Moments.of_deviations(np.array([each.mean for each in shapes]), rows)
    return Group(shapes, moments, (np.array([each[sampled] for each in columns]),))


def _merged(ours: Groups, theirs: Groups) -> Groups:
    return _few(ours | {name: ours[name].merge(each) if name in ours else each for name, each in theirs.items()})


def _few(variants: Variants) -> Variants:
    if len(variants) > 2 * MAX_VARIANTS:
        raise OverflowError
    return variants
