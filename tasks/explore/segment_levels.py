"""A column of the unit table, cut into a few named groups of units. No outcome takes part."""

from dataclasses import dataclass

from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.formatting import exact, number
from liftsift.stats.bayes.posteriors import QUINTILES
from liftsift.stats.heterogeneity.subgroups import FEWEST_INFORMATIVE
from liftsift.tasks.aggregate.metrics.split_by_levels import MISSING, OTHER
from liftsift.tasks.aggregate.weighting.variance_strata import first_of
from liftsift.tasks.ingest import Dataset, Table, values
from liftsift.tasks.ingest.values.version_numbers import releases_in

MOST_LEVELS, MOST_UNBINNED = 50, 10


@dataclass(frozen=True)
class Levels:
    """`tests` maps each level's name to its condition. `pooled` counts the values that were too rare to be one."""

    tests: dict[str, exp.Expr]
    pooled: int = 0

    @property
    def code(self) -> exp.Expr:
        """Each unit's level, numbered from 0."""
        tests = list(self.tests.values())
        return first_of(tests, [*range(len(tests)), 0])


@dataclass(frozen=True)
class Common:
    """A category's values that are common enough to stand alone, the commonest first."""

    kept: list[str]
    pooled: int
    gaps: bool


def common_values(engine: Engine, dataset: Dataset, label: str) -> Common:
    rows = engine.rows(
        f"""SELECT {label}, count(*), count(*) OVER () FROM cohort GROUP BY 1
            ORDER BY {label} IS NULL DESC, 2 DESC, 1 LIMIT {MOST_LEVELS + 1}"""
    )
    gaps = bool(rows) and rows[0][0] is None
    named, distinct = rows[gaps:][:MOST_LEVELS], (rows[0][2] if rows else 0) - gaps
    sizes = [size for size in dataset.cohort.units if size]
    fewest = FEWEST_INFORMATIVE * sum(sizes) / min(sizes, default=1)
    kept = [value for value, count, _ in named if count >= fewest]
    if distinct == len(named) == len(kept) + 1:
        kept = [value for value, *_ in named]  # A pool of one is better known by its name.
    return Common(kept, distinct - len(kept), gaps)


def among(label: str, texts: list[str]) -> exp.Expr:
    if not texts:
        return exp.false()
    return sql("coalesce($test, FALSE)", test=exp.column(label).isin(*map(exp.Literal.string, texts)))


def levels_of(engine: Engine, dataset: Dataset, column: str) -> Levels:
    table = dataset.units
    if column not in table.labels:
        return _of_numbers(engine, table, sql(table.numbers[column]))
    label = table.labels[column]
    # A leading zero marks a code.
    amount = values.finite(
        sql(f"CASE WHEN NOT regexp_matches({label}, '^0[0-9]') THEN TRY_CAST({label} AS DOUBLE) END")
    )
    text = engine.rows(sql(f"SELECT 1 FROM cohort WHERE {label} IS NOT NULL AND $x IS NULL LIMIT 1", x=amount))
    releases = {value: place for place, value in enumerate(releases_in(engine, "cohort", column, label))}
    if not (text or releases or column in dataset.spec.heterogeneity.categories):
        return _of_numbers(engine, table, amount)
    common = common_values(engine, dataset, label)
    in_order = sorted(common.kept, key=lambda v: (releases.get(v, len(releases)), v if text else v.zfill(30)))
    tests = {value: among(label, [value]) for value in in_order}
    if common.pooled:
        tests[_unused(OTHER, tests)] = sql(f"{label} IS NOT NULL AND NOT $kept", kept=among(label, common.kept))
    if common.gaps:
        tests[_unused(MISSING, tests)] = sql(f"{label} IS NULL")
    return Levels(tests, common.pooled)


def _unused(name: str, taken: dict[str, exp.Expr]) -> str:
    return _unused(f"({name})", taken) if name in taken else name


def _of_numbers(engine: Engine, table: Table, value: exp.Expr) -> Levels:
    """A few values are a level each. More are cut at their quintiles, after a lowest value that many units share."""
    table.store(engine, "binned", sql("SELECT $x AS x FROM cohort", x=value))
    about, lowest, filled, units = engine.row("SELECT approx_count_distinct(x), min(x), count(x), count(*) FROM binned")
    listed = "SELECT DISTINCT x FROM binned WHERE x IS NOT NULL ORDER BY 1"
    edges = [edge for (edge,) in engine.rows(listed)] if about < 10 * MOST_UNBINNED else None
    if edges is None or len(edges) > MOST_UNBINNED:
        at_lowest = engine.value(sql("SELECT count(*) FROM binned WHERE x = $lowest", lowest=lowest))
        spike = at_lowest > filled * QUINTILES[0]
        above = sql(f"SELECT x FROM binned WHERE x {'>' if spike else '>='} $lowest", lowest=lowest)
        edges = sorted({*[lowest] * spike, *engine.quantiles(above, QUINTILES)})
    bins = first_of([sql("x <= $edge", edge=edge) for edge in edges], list(range(len(edges) + 1)))
    query = "SELECT min(x), max(x) FROM binned WHERE x IS NOT NULL GROUP BY $bins ORDER BY 1"
    spans = engine.rows(sql(query, bins=bins)) if edges else []
    text = written({end for span in spans for end in span})
    tests = {
        text[low] if low == high else f"{text[low]} to {text[high]}": sql(
            "coalesce($x BETWEEN $low AND $high, FALSE)", x=value, low=low, high=high
        )
        for low, high in spans
    }
    return Levels(tests | ({MISSING: sql("$x IS NULL", x=value)} if filled < units else {}))


def written(numbers: set[float]) -> dict[float, str]:
    """Each number as it is, if that is short, and else with the fewest digits that keep them all apart."""
    for digits in range(4, 18):
        text = {x: exact(x) if abs(x) < 1e9 and x == round(x, 2) else number(x, digits=digits) for x in numbers}
        if len(set(text.values())) == len(text):
            break
    return text
