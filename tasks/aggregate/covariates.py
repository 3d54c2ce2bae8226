"""Covariates as columns of numbers with no gaps."""

from dataclasses import dataclass

from sqlglot import exp

from liftsift.errors import InputError
from liftsift.formats import quoted
from liftsift.tasks.aggregate.daily import position
from liftsift.tasks.aggregate.outcomes import cap_limits, capped
from liftsift.tasks.engine import Engine, sql
from liftsift.tasks.ingest import Dataset

MOST_LEVELS = 100


@dataclass(frozen=True)
class Covariate:
    """`redundant` marks a category's first level, which the others imply but whose balance is still worth a test."""

    description: str
    value: exp.Expr
    redundant: bool = False


def column_covariates(engine: Engine, dataset: Dataset, column: str) -> list[Covariate]:
    table = dataset.units
    if column not in table.categories:
        return _filled(engine, quoted(column), sql(table.numbers[column]))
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


def history_covariates(engine: Engine, dataset: Dataset, name: str) -> list[Covariate]:
    """The metric over the pre-period, under the same rules for caps and for units with no events."""
    metric, column = dataset.spec.metrics[name], f"pre{position(dataset, name)}"
    limits = cap_limits(engine, "baseline", {name: (column, metric.cap)}) if metric.cap is not None else {}
    value = capped(sql(column if metric.drops_missing else f"coalesce({column}, 0)"), limits.get(name))
    return _filled(engine, f"{quoted(name)} in the pre-period", value)


def _filled(engine: Engine, description: str, value: exp.Expr) -> list[Covariate]:
    """A gap takes the mean and sets an indicator, so that no unit is lost and the gap itself can be informative."""
    gaps, mean = engine.row(sql("SELECT count(*) - count($x), avg($x) FROM baseline", x=value))
    if not gaps:
        return [Covariate(description, value)]
    return [
        Covariate(description, sql("coalesce($x, $mean)", x=value, mean=float(mean or 0))),
        Covariate(f"{description} being missing", sql("($x IS NULL)::DOUBLE", x=value)),
    ]
