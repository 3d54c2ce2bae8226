"""Numbers a DataFrame's rows in the order of a key, without putting them all on one executor."""

from functools import partial
from typing import Any

import numpy as np

from liftsift.engine.spark.spark_blocks import fold
from liftsift.stats.estimation.accumulators.merging import merge

RANGES, SAMPLED_PER_RANGE = 128, 10


def number_rows(frame: Any, key: str, name: str) -> tuple[Any, int]:
    """Return the rows with their numbers from 1 in the column `name`, and their count.

    The key's ranges are written into the plan, so that rows get the same numbers whenever Spark computes them again.
    """

    def find_range(low: int, high: int) -> str:
        if low == high:
            return str(low)
        middle = (low + high) // 2
        bound = f"CAST(CAST(X'{bounds[middle][1]}' AS STRING) AS {kind})"
        return f"if({key} < {bound}, {find_range(low, middle)}, {find_range(middle + 1, high)})"

    kind = frame.schema[key].dataType.simpleString()
    keys = frame.selectExpr(key, f"hex(CAST({key} AS STRING))", f"xxhash64({key}) AS shuffled")
    bounds = sorted(set(keys.orderBy("shuffled").limit(RANGES * SAMPLED_PER_RANGE).collect()))
    bounds = bounds[SAMPLED_PER_RANGE::SAMPLED_PER_RANGE]
    ranged = frame.selectExpr("*", f"{find_range(0, len(bounds))} AS key_range")
    count = partial(np.bincount, minlength=len(bounds) + 1)
    sizes = fold(ranged.select("key_range"), lambda batches: sum(count(batch[0]) for batch in batches), merge)
    starts = [0, *np.cumsum(0 if sizes is None else sizes).tolist()]
    start = f"array({', '.join(f'{one}L' for one in starts)})[key_range]"
    number = f"{start} + row_number() OVER (PARTITION BY key_range ORDER BY {key}) AS {name}"
    return ranged.selectExpr("*", number).drop("key_range"), starts[-1]
