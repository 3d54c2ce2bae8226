"""Divides the units into a few named levels (subgroups) by one column. The outcomes play no part in the choice."""

from dataclasses import dataclass

from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.formatting import format_exact, format_number
from liftsift.stats.bayes.posteriors import QUINTILES
from liftsift.stats.heterogeneity.subgroups import MIN_INFORMATIVE_UNITS
from liftsift.tasks.aggregate.metrics.split_by_levels import MISSING, OTHER
from liftsift.tasks.aggregate.variance_weighting.variance_strata import case_when
from liftsift.tasks.ingest import Dataset, Table, values
from liftsift.tasks.ingest.values.version_numbers import find_version_numbers

MAX_LEVELS = 50
# A numeric column with more distinct values than this is cut into bins.
MAX_UNBINNED_VALUES = 10


@dataclass(frozen=True)
class SegmentLevels:
    """A column's levels. `conditions` maps each name to its SQL; `rare_count` values were pooled as "other"."""

    conditions: dict[str, exp.Expr]
    rare_count: int = 0

    @property
    def index_sql(self) -> exp.Expr:
        """SQL for each unit's level, numbered from 0."""
        conditions = list(self.conditions.values())
        return case_when(conditions, [*range(len(conditions)), 0])


@dataclass(frozen=True)
class CategoryValues:
    """A categorical column's values: those common enough to test alone (commonest first), and how many are not."""

    common: list[str]
    rare_count: int
    has_missing: bool


def find_common_values(engine: Engine, dataset: Dataset, column: str) -> CategoryValues:
    """Find the values of a cohort's text column that are expected to have enough units in the smallest arm."""
    rows = engine.rows(
        f"""SELECT {column}, count(*), count(*) OVER () FROM cohort GROUP BY 1
            ORDER BY {column} IS NULL DESC, 2 DESC, 1 LIMIT {MAX_LEVELS + 1}"""
    )
    has_missing = any(value is None for value, _, _ in rows)
    counts = [(value, count) for value, count, _ in rows if value is not None][:MAX_LEVELS]
    distinct = max((groups for _, _, groups in rows), default=0) - int(has_missing)
    arm_sizes = [size for size in dataset.cohort.units if size]
    min_units = MIN_INFORMATIVE_UNITS * sum(arm_sizes) / min(arm_sizes, default=1)
    common = [value for value, count in counts if count >= min_units]
    if distinct == len(counts) == len(common) + 1:
        # A single rare value is clearer under its own name than as "other".
        common = [value for value, _ in counts]
    return CategoryValues(common, distinct - len(common), has_missing)


def is_one_of(column: str, texts: list[str]) -> exp.Expr:
    """Return SQL that tests whether a text column has one of these values. It is false, never null, for no value."""
    if not texts:
        return exp.false()
    return sql("coalesce($test, FALSE)", test=exp.column(column).isin(*map(exp.Literal.string, texts)))


def find_levels(engine: Engine, dataset: Dataset, name: str) -> SegmentLevels:
    """Divide the units by a column: into bins if it holds quantities, and otherwise by its common values."""
    table = dataset.units
    if name not in table.labels:
        return _bin_numbers(engine, table, sql(table.numbers[name]))
    column = table.labels[name]
    # A leading zero marks a code, such as a postcode, rather than a quantity.
    as_number = values.finite(
        sql(f"CASE WHEN NOT regexp_matches({column}, '^0[0-9]') THEN TRY_CAST({column} AS DOUBLE) END")
    )
    has_text = engine.rows(sql(f"SELECT 1 FROM cohort WHERE {column} IS NOT NULL AND $x IS NULL LIMIT 1", x=as_number))
    version_order = {value: index for index, value in enumerate(find_version_numbers(engine, "cohort", name, column))}
    if not (has_text or version_order or name in dataset.spec.heterogeneity.categories):
        return _bin_numbers(engine, table, as_number)

    def sort_key(value: str) -> tuple[int, str]:
        return version_order.get(value, len(version_order)), value if has_text else value.zfill(30)

    category = find_common_values(engine, dataset, column)
    conditions = {value: is_one_of(column, [value]) for value in sorted(category.common, key=sort_key)}
    if category.rare_count:
        is_rare = sql(f"{column} IS NOT NULL AND NOT $common", common=is_one_of(column, category.common))
        conditions[_unique_level_name(OTHER, conditions)] = is_rare
    if category.has_missing:
        conditions[_unique_level_name(MISSING, conditions)] = sql(f"{column} IS NULL")
    return SegmentLevels(conditions, category.rare_count)


def _unique_level_name(name: str, taken: dict[str, exp.Expr]) -> str:
    """Put a name in parentheses until it differs from the column's own values."""
    while name in taken:
        name = f"({name})"
    return name


def _bin_numbers(engine: Engine, table: Table, value: exp.Expr) -> SegmentLevels:
    """Give each of a few distinct numbers its own level, and cut more at their quintiles.

    A lowest value that over a fifth of the units have, such as zero, becomes a level of its own first.
    """
    table.store(engine, "binned", sql("SELECT $x AS x FROM cohort", x=value))
    approx_distinct, lowest, non_missing, units = engine.row(
        "SELECT approx_count_distinct(x), min(x), count(x), count(*) FROM binned"
    )
    edges = None
    if approx_distinct < 10 * MAX_UNBINNED_VALUES:
        edges = [edge for (edge,) in engine.rows("SELECT DISTINCT x FROM binned WHERE x IS NOT NULL ORDER BY 1")]
    if edges is None or len(edges) > MAX_UNBINNED_VALUES:
        at_lowest = engine.value(sql("SELECT count(*) FROM binned WHERE x = $lowest", lowest=lowest))
        if at_lowest > non_missing * QUINTILES[0]:
            above_lowest = sql("SELECT x FROM binned WHERE x > $lowest", lowest=lowest)
            edges = sorted({lowest, *engine.quantiles(above_lowest, QUINTILES)})
        else:
            all_values = sql("SELECT x FROM binned WHERE x >= $lowest", lowest=lowest)
            edges = sorted(set(engine.quantiles(all_values, QUINTILES)))
    bins = case_when([sql("x <= $edge", edge=edge) for edge in edges], list(range(len(edges) + 1)))
    query = "SELECT min(x), max(x) FROM binned WHERE x IS NOT NULL GROUP BY $bins ORDER BY 1"
    ranges = engine.rows(sql(query, bins=bins)) if edges else []
    text = format_distinctly({limit for limits in ranges for limit in limits})
    conditions = {}
    for low, high in ranges:
        name = text[low] if low == high else f"{text[low]} to {text[high]}"
        conditions[name] = sql("coalesce($x BETWEEN $low AND $high, FALSE)", x=value, low=low, high=high)
    if non_missing < units:
        conditions[MISSING] = sql("$x IS NULL", x=value)
    return SegmentLevels(conditions)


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
