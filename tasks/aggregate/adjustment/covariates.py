"""Turns CUPED covariates into numeric columns with no missing values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.engine.sql_builder import by_edges
from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.tasks.aggregate.adjustment.covariate_winsorization import Clip, clip_of
from liftsift.tasks.aggregate.column_summaries import shapes_of
from liftsift.tasks.aggregate.metrics.event_metrics import position
from liftsift.tasks.aggregate.metrics.unit_values_sql import cap_of, capped, floor_of
from liftsift.tasks.aggregate.moments.from_arrow_columns import Census
from liftsift.tasks.ingest import Dataset, Table

MOST_LEVELS = 100


@dataclass(frozen=True)
class Covariate:
    """One numeric covariate, as SQL, with its description for messages.

    `redundant` marks a category's first level, which the others imply but whose balance is still worth a test. Where a
    few units dominate the `value`, it is adjusted for in two parts: what is within the limits of `clip`, and the
    excess.
    """

    description: str
    value: exp.Expr
    redundant: bool = False
    clip: Clip | None = None

    @property
    def bulk(self) -> exp.Expr:
        return self.clip.applied(self.value) if self.clip else self.value


def terms(covariates: Sequence[Covariate]) -> tuple[list[exp.Expr], list[exp.Expr]]:
    """What to regress on, and which of those are to have one slope for all arms.

    Each arm's own slope would run wild in an arm that lacks the extreme units. To drop their excess instead would lose
    most of the gain where they are real heavy users.
    """
    shared = [sql("$x - $bulk", x=each.value, bulk=each.bulk) for each in covariates if each.clip]
    return [*(each.bulk for each in covariates if not each.redundant), *shared], shared


def column_covariates(engine: Engine, dataset: Dataset, census: Census) -> dict[str, list[Covariate]]:
    """For every column of the unit table that a metric is adjusted for."""
    spec, table = dataset.spec, dataset.units
    columns = dict.fromkeys(column for name in spec.metrics for column in spec.covariates(name))
    numbers = {each: (quote(each), sql(table.numbers[each])) for each in columns if each not in table.categories}
    categories = {each: _indicators(engine, table, each) for each in columns if each in table.categories}
    return categories | _of_numbers(engine, dataset, numbers, census)


def _indicators(engine: Engine, table: Table, column: str) -> list[Covariate]:
    label = table.labels[column]
    levels = engine.rows(f"SELECT DISTINCT {label} FROM baseline ORDER BY 1 LIMIT {MOST_LEVELS + 1}")
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"{table.label}: the covariate {quote(column)} is text, such as {quote(levels[0][0])}, "
            f"with more than {MOST_LEVELS} different values. Make it a number, or group its values."
        )
    return [
        Covariate(
            f"{quote(column)} being {quote(level) if level is not None else 'missing'}",
            sql(f"coalesce({label} = $level, FALSE)::DOUBLE", level=level)
            if level is not None
            else sql(f"({label} IS NULL)::DOUBLE"),
            redundant=index == 0,
        )
        for index, (level,) in enumerate(levels)
    ]


def history_covariates(engine: Engine, dataset: Dataset) -> dict[str, list[Covariate]]:
    """Each metric over the pre-period, under the same rules for caps and for units with no events."""
    values = {}
    for name in filter(dataset.spec.has_pre_period, dataset.spec.metrics):
        metric, column = dataset.spec.metrics[name], f"pre{position(dataset, name)}"
        value = sql(column if metric.drops_missing else f"coalesce({column}, 0)")
        limited = capped(value, floor_of(engine, "baseline", value.sql(), metric.floor))
        limited = capped(limited, cap_of(engine, "baseline", value.sql(), metric.cap))
        values[name] = (f"{quote(name)} in the pre-period", limited)
        if metric.quantile and not metric.has_denominator:
            values[name] = (values[name][0], _rank(engine, value, metric.quantile))
    return _of_numbers(engine, dataset, values, Census())


def _rank(engine: Engine, value: exp.Expr, share: float) -> exp.Expr:
    """How far up a value stands about a quantile, in a few steps. Its size says little of which side it ends on."""
    shares = [share * part for part in (0.4, 0.7, 0.9)] + [1 - (1 - share) * part for part in (1, 0.9, 0.7, 0.4)]
    edges = sorted(set(engine.quantiles(f"SELECT {value.sql()} FROM baseline", shares)))
    steps = by_edges(value, edges, range(len(edges) + 1))
    return sql("CASE WHEN $x IS NOT NULL THEN $steps::DOUBLE END", x=value, steps=steps)


def _of_numbers(
    engine: Engine, dataset: Dataset, values: dict[str, tuple[str, exp.Expr]], census: Census
) -> dict[str, list[Covariate]]:
    """A gap takes the mean and sets an indicator, so that no unit is lost and the gap itself can be informative."""
    known = census.shapes({key: x for key, (_, x) in values.items()})
    shapes = known | shapes_of(engine, "baseline", {key: x for key, (_, x) in values.items() if key not in known})
    guarded, units = dataset.spec.safeguards.extreme_covariates, sum(dataset.cohort.units)
    clips = {
        key: clip_of(engine, "baseline", x, shapes[key], census.sample(x)) if guarded else None
        for key, (_, x) in values.items()
    }
    found = {key: Covariate(*each, clip=clips[key]) for key, each in values.items()}
    gapped = {key: sql("favg($x)", x=each.bulk) for key, each in found.items() if shapes[key].count < units}
    means = engine.measure("baseline", gapped)
    return {
        key: [
            replace(each, value=sql("coalesce($x, $mean)", x=each.value, mean=float(means[key] or 0))),
            Covariate(f"{each.description} being missing", sql("($x IS NULL)::DOUBLE", x=each.value)),
        ]
        if key in means
        else [each]
        for key, each in found.items()
    }
