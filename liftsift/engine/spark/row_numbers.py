"""Numbers a DataFrame's rows in the order of a key, without putting them all on one executor."""

from typing import Any

import numpy as np

from liftsift.engine.spark.spark_blocks import fold
from liftsift.stats.estimation.accumulators.merging import merge

RANGES, SAMPLED_PER_RANGE = 128, 10


def number_rows(frame: Any, key: str, name: str) -> tuple[Any, int]:
    """Return the rows with their numbers from 1 in the column `name`, and their count.

    The key's ranges are written into the plan, so that rows get the same numbers whenever Spark computes them again.
    """
    kind = frame.schema[key].dataType.simpleString()
    keys = frame.selectExpr(key, f"hex(CAST({key} AS STRING))", f"xxhash64({key}) AS shuffled")
    sample = sorted(set(keys.orderBy("shuffled").limit(RANGES * SAMPLED_PER_RANGE).collect()))
    bounds = [f"CAST(CAST(X'{row[1]}' AS STRING) AS {kind})" for row in sample[SAMPLED_PER_RANGE::SAMPLED_PER_RANGE]]
    cases = " ".join(f"WHEN {key} < {bound} THEN {number}" for number, bound in enumerate(bounds))
    ranged = frame.selectExpr("*", f"CASE {cases} WHEN true THEN {len(bounds)} END AS key_range")
    ranges = ranged.select("key_range")
    counts = fold(ranges, lambda rows: sum(np.bincount(one[0], minlength=RANGES) for one in rows), merge)
    starts = [0, *np.cumsum(0 if counts is None else counts).tolist()]
    start = f"array({', '.join(f'{one}L' for one in starts)})[key_range]"
    number = f"{start} + row_number() OVER (PARTITION BY key_range ORDER BY {key}) AS {name}"
    return ranged.selectExpr("*", number).drop("key_range"), starts[-1]
