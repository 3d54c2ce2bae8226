"""Numbers a DataFrame's rows in the order of a key, without putting them all on one executor."""

from itertools import accumulate
from typing import Any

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
    sizes = dict(ranged.groupBy("key_range").count().collect())
    starts = list(accumulate((sizes.get(n, 0) for n in range(len(bounds) + 1)), initial=0))
    start = f"array({', '.join(f'{one}L' for one in starts)})[key_range]"
    number = f"{start} + row_number() OVER (PARTITION BY key_range ORDER BY {key}) AS {name}"
    return ranged.selectExpr("*", number).drop("key_range"), starts[-1]
