"""Divides the units into a few named levels (subgroups) by one column. The outcomes play no part in the choice."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.engine.arrow_columns import to_numpy
from liftsift.formatting import format_exact, format_number
from liftsift.stats.array_types import Floats
from liftsift.stats.bayes.posteriors import QUINTILES
from liftsift.stats.heterogeneity.subgroups import MIN_INFORMATIVE_UNITS
from liftsift.tasks.aggregate.events.split_by_levels import MISSING, OTHER
from liftsift.tasks.aggregate.moments.column_layout import Subset
from liftsift.tasks.aggregate.unit_values import UnitValue, apply, block_column, label_index
from liftsift.tasks.ingest import Dataset, values
from liftsift.tasks.ingest.values.version_numbers import find_version_numbers

MAX_LEVELS = 50
# A numeric column with more distinct values than this is cut into bins.
MAX_UNBINNED_VALUES = 10


@dataclass(frozen=True)
class SegmentLevels:
    """The `names` of a column's levels, and each unit's `index` among them. `rare_count` values became "other"."""

    names: list[str]
    index: UnitValue
    rare_count: int = 0

    def subset(self, level: int) -> Subset:
        return Subset(self.index, level, len(self.names))


@dataclass(frozen=True)
class CategoryValues:
    """A categorical column's values: those common enough to test alone (commonest first), and how many are not."""

    common: list[str]
    rare_count: int
    has_missing: bool


def find_common_values(engine: Engine, dataset: Dataset, column: str) -> CategoryValues:
    """Find the values of a cohort's text column that are expected to have enough units in the smallest arm."""
    rows = engine.rows(
        f"""SELECT {column}, count(*), count(*) OVER () FROM {dataset.cohort.table} GROUP BY 1
            ORDER BY {column} IS NULL DESC, 2 DESC, 1 LIMIT {MAX_LEVELS + 1}"""
    )
    has_missing = any(value is None for value, _, _ in rows)
    counts = [(value, count) for value, count, _ in rows if value is not None][:MAX_LEVELS]
    distinct = max((groups for _, _, groups in rows), default=0) - int(has_missing)
    arm_sizes = [size for size in dataset.cohort.arm_sizes if size]
    min_units = MIN_INFORMATIVE_UNITS * sum(arm_sizes) / min(arm_sizes, default=1)
    common = [value for value, count in counts if count >= min_units]
    if distinct == len(counts) == len(common) + 1:
        # A single rare value is clearer under its own name than as "other".
        common = [value for value, _ in counts]
    return CategoryValues(common, distinct - len(common), has_missing)


def find_levels(engine: Engine, dataset: Dataset, name: str) -> SegmentLevels:
    """Divide the units by a column: into bins if it holds quantities, and otherwise by its common values."""
    table = dataset.unit_table
    if name not in table.labels:
        return _bin_numbers(engine, dataset, sql(table.numbers[name]), block_column(table.numbers[name]))
    column = table.labels[name]
    # A leading zero marks a code, such as a postcode, rather than a quantity.
    as_number = values.finite(
        sql(f"CASE WHEN NOT regexp_matches({column}, '^0[0-9]') THEN TRY_CAST({column} AS DOUBLE) END")
    )
    has_text = engine.rows(
        sql(f"SELECT 1 FROM {dataset.cohort.table} WHERE {column} IS NOT NULL AND $x IS NULL LIMIT 1", x=as_number)
    )
    version_order = {
        value: index for index, value in enumerate(find_version_numbers(engine, dataset.cohort.table, name, column))
    }
    if not (has_text or version_order or name in dataset.spec.heterogeneity.categories):
        return _bin_numbers(engine, dataset, as_number, apply(_parse_labels, block_column(column)))

    def sort_key(value: str) -> tuple[int, str]:
        return version_order.get(value, len(version_order)), value if has_text else value.zfill(30)

    category = find_common_values(engine, dataset, column)
    names = sorted(category.common, key=sort_key)
    labels: list[str | None] = [*names]
    if category.rare_count:
        # Any other value takes this position. Its label repeats the first, and so is never matched.
        names, labels = [*names, _unique_level_name(OTHER, names)], [*labels, *(labels[:1] or [""])]
    if category.has_missing:
        names, labels = [*names, _unique_level_name(MISSING, names)], [*labels, None]
    return SegmentLevels(
        names, apply(label_index, block_column(column), tuple(labels), len(category.common)), category.rare_count
    )


def _unique_level_name(name: str, taken: list[str]) -> str:
    """Put a name in parentheses until it differs from the column's own values."""
    while name in taken:
        name = f"({name})"
    return name


def _bin_numbers(engine: Engine, dataset: Dataset, column: exp.Expr, value: UnitValue) -> SegmentLevels:
    """Give each of a few distinct numbers its own level, and cut more at their quintiles.

    A lowest value that over a fifth of the units have, such as zero, becomes a level of its own first. `column` and
    `value` are the same numbers, in SQL on the cohort and in the blocks.
    """
    numbers = dataset.unit_table.store(engine, sql(f"SELECT $x AS x FROM {dataset.cohort.table}", x=column))
    approx_distinct, lowest, non_missing, units = engine.row(
        f"SELECT approx_count_distinct(x), min(x), count(x), count(*) FROM {numbers}"
    )
    edges = None
    if approx_distinct < 10 * MAX_UNBINNED_VALUES:
        edges = [edge for (edge,) in engine.rows(f"SELECT DISTINCT x FROM {numbers} WHERE x IS NOT NULL ORDER BY 1")]
    if edges is None or len(edges) > MAX_UNBINNED_VALUES:
        at_lowest = engine.value(sql(f"SELECT count(*) FROM {numbers} WHERE x = $lowest", lowest=lowest))
        if at_lowest > non_missing * QUINTILES[0]:
            above_lowest = sql(f"SELECT x FROM {numbers} WHERE x > $lowest", lowest=lowest)
            edges = sorted({lowest, *engine.quantiles(above_lowest, QUINTILES)})
        else:
            edges = sorted(set(engine.quantiles(f"SELECT x FROM {numbers}", QUINTILES)))
    bins = exp.case()
    for index, edge in enumerate(edges):
        bins = bins.when(sql("x <= $edge", edge=edge), str(index))
    query = f"SELECT min(x), max(x) FROM {numbers} WHERE x IS NOT NULL GROUP BY $bins ORDER BY 1"
    ranges = engine.rows(sql(query, bins=bins)) if edges else []
    text = format_distinctly({limit for limits in ranges for limit in limits})
    names = [text[low] if low == high else f"{text[low]} to {text[high]}" for low, high in ranges]
    if non_missing < units:
        names.append(MISSING)
    # NaN sorts after every number, and so into the last level.
    return SegmentLevels(names, apply(np.searchsorted, tuple(high for _, high in ranges), value))


def _parse_labels(labels: pa.Array) -> Floats:
    """Return the numbers that labels stand for. Every label must be one."""
    encoded = labels.dictionary_encode()
    numbers = np.array([*map(float, encoded.dictionary.to_pylist()), np.nan])
    return numbers.take(to_numpy(encoded.indices, -1))


def format_distinctly(numbers: set[float]) -> dict[float, str]:
    """Format numbers in full if they are short, and otherwise with the fewest digits that tell them all apart."""
    for digits in range(4, 18):
        text = {
            x: format_exact(x) if abs(x) < 1e9 and x == round(x, 2) else format_number(x, digits=digits)
            for x in numbers
        }
        if len(set(text.values())) == len(text):
            break
    return text
