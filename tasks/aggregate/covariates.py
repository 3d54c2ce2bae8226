"""Covariates as columns of numbers with no gaps."""

from dataclasses import dataclass

from sqlglot import exp

from liftsift.errors import InputError
from liftsift.formats import quoted
from liftsift.tasks.aggregate.daily import position
from liftsift.tasks.aggregate.outcomes import cap_limit, capped
from liftsift.tasks.engine import Engine, sql
from liftsift.tasks.ingest import Dataset, Table

MOST_LEVELS = 100


@dataclass(frozen=True)
class Covariate:
    """`redundant` marks a category's first level, which the others imply but whose balance is still worth a test."""

    description: str
    value: exp.Expr
    redundant: bool = False


def column_covariates(engine: Engine, dataset: Dataset) -> dict[str, list[Covariate]]:
    """For every column of the unit table that a metric is adjusted for."""
    spec, table = dataset.spec, dataset.units
    columns = dict.fromkeys(column for name in spec.metrics for column in spec.covariates(name))
    numbers = {each: (quoted(each), sql(table.numbers[each])) for each in columns if each not in table.categories}
    whole = {each: [Covariate(*found)] for each, found in numbers.items() if table.is_whole(each)}
    categories = {each: _indicators(engine, table, each) for each in columns if each in table.categories}
    return whole | categories | _filled(engine, {each: found for each, found in numbers.items() if each not in whole})


def _indicators(engine: Engine, table: Table, column: str) -> list[Covariate]:
    label = table.labels[column]
    levels = engine.rows(f"SELECT DISTINCT {label} FROM baseline ORDER BY 1 LIMIT {MOST_LEVELS + 1}")
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"{table.label}: the covariate {quoted(column)} is text, such as {quoted(levels[0][0])}, "
            f"with more than {MOST_LEVELS} different values. Make it a number, or group its values."
        )
    return [
        Covariate(
            f"{quoted(column)} being {quoted(level) if level is not None else 'missing'}",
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
    for name in filter(dataset.spec.has_history, dataset.spec.metrics):
        metric, column = dataset.spec.metrics[name], f"pre{position(dataset, name)}"
        value = sql(column if metric.drops_missing else f"coalesce({column}, 0)")
        values[name] = (
            f"{quoted(name)} in the pre-period",
            capped(value, cap_limit(engine, "baseline", column, metric.cap)),
        )
    return _filled(engine, values)


def _filled(engine: Engine, values: dict[str, tuple[str, exp.Expr]]) -> dict[str, list[Covariate]]:
    """A gap takes the mean and sets an indicator, so that no unit is lost and the gap itself can be informative."""
    gaps = engine.measure("baseline", {key: sql("count(*) - count($x)", x=x) for key, (_, x) in values.items()})
    means = engine.measure("baseline", {key: sql("favg($x)", x=x) for key, (_, x) in values.items() if gaps[key]})
    return {
        key: [
            Covariate(description, sql("coalesce($x, $mean)", x=value, mean=float(means[key] or 0))),
            Covariate(f"{description} being missing", sql("($x IS NULL)::DOUBLE", x=value)),
        ]
        if gaps[key]
        else [Covariate(description, value)]
        for key, (description, value) in values.items()
    }
