"""Computes the range, mean, variance and skewness of several columns in one scan."""

from collections.abc import Iterator, Mapping
from functools import partial, reduce
from typing import TypeVar

import pyarrow as pa

from liftsift.engine import Engine, Sql, in_threads, select
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape

K = TypeVar("K")


def shapes_of(engine: Engine, relation: str, values: Mapping[K, Sql], *, by: str | None = None) -> dict[K, Shape]:
    """Of some values of each row, or of each group of rows that are alike in the column `by`. Gaps are passed over."""
    if not values:
        return {}
    query = select({f"v{number}": value for number, value in enumerate(values.values())}).from_(relation)
    found = engine.fold(query.group_by(by) if by else query, partial(_shapes, len(values)), _merged)
    return dict(zip(values, found, strict=True))


def _shapes(width: int, batches: Iterator[pa.RecordBatch]) -> list[Shape]:
    def of_batch(batch: pa.RecordBatch) -> list[Shape]:
        return [Shape.centring(column.drop_null().to_numpy().astype(float)[None])[0] for column in batch.columns]

    return reduce(_merged, in_threads(of_batch, batches), [Shape()] * width)


def _merged(ours: list[Shape], theirs: list[Shape]) -> list[Shape]:
    return list(map(Shape.merge, ours, theirs))
