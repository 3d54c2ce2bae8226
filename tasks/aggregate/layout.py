"""Which columns the moments have, and which of them each estimator reads."""

from dataclasses import dataclass, field
from functools import cache

from sqlglot import exp

from liftsift.stats.effects import Columns
from liftsift.tasks.aggregate.covariates import Covariate, column_covariates, history_covariates
from liftsift.tasks.aggregate.daily import position
from liftsift.tasks.aggregate.outcomes import Outcomes
from liftsift.tasks.aggregate.strata import strata
from liftsift.tasks.aggregate.summaries import Summary
from liftsift.tasks.engine import Engine, sql


@dataclass(frozen=True)
class MetricColumns:
    plain: Columns
    adjusted: Columns | None
    strata: tuple[Columns, ...]


@dataclass
class Layout:
    """Each column of the moments is a value over a population. Metrics share those that they have in common.

    `populations` and `values` number their SQL expressions, and `columns` numbers pairs of those numbers.
    `covariates` maps a description of each covariate to its column over all units.
    """

    populations: dict[exp.Expr, int] = field(default_factory=dict)
    values: dict[exp.Expr, int] = field(default_factory=dict)
    columns: dict[tuple[int, int], int] = field(default_factory=dict)
    metrics: dict[str, MetricColumns] = field(default_factory=dict)
    covariates: dict[str, int] = field(default_factory=dict)

    def column(self, population: exp.Expr, value: exp.Expr) -> int:
        pair = (
            self.populations.setdefault(population, len(self.populations)),
            self.values.setdefault(value, len(self.values)),
        )
        return self.columns.setdefault(pair, len(self.columns))

    def block(self, population: exp.Expr, index: int, *, ratio: bool, covariates: list[Covariate]) -> Columns:
        return Columns(
            outcome=self.column(population, sql(f"y{index}")),
            denominator=self.column(population, sql(f"d{index}")) if ratio else None,
            covariates=tuple(self.column(population, each.value) for each in covariates if not each.redundant),
        )


def plan(engine: Engine, outcomes: Outcomes, summaries: dict[str, Summary]) -> Layout:
    dataset, layout = outcomes.dataset, Layout()
    spec = dataset.spec
    of_column = cache(lambda column: column_covariates(engine, dataset, column))
    of_history = cache(lambda name: history_covariates(engine, dataset, name))
    for name, metric in spec.metrics.items():
        index, ratio = position(dataset, name), bool(metric.ratio)
        covariates = [
            *(each for part in spec.parts(name) if spec.has_history(part) for each in of_history(part)),
            *(each for column in spec.covariates(name) for each in of_column(column)),
        ]
        layout.covariates |= {each.description: layout.column(exp.true(), each.value) for each in covariates}
        members = exp.true() if _covers_all(outcomes, name, summaries[name]) else sql(f"y{index} IS NOT NULL")
        cuts = strata(engine, dataset, index) if spec.estimator(name) == "weighted" else []
        layout.metrics[name] = MetricColumns(
            plain=layout.block(members, index, ratio=ratio, covariates=[]),
            adjusted=layout.block(members, index, ratio=ratio, covariates=covariates)
            if spec.can_adjust(name)
            else None,
            strata=tuple(
                layout.block(exp.and_(members, cut), index, ratio=ratio, covariates=covariates) for cut in cuts
            ),
        )
    return layout


def _covers_all(outcomes: Outcomes, name: str, summary: Summary) -> bool:
    """Whether every unit has a value, on every day of the trend as well as now."""
    spec = outcomes.dataset.spec
    parts = [spec.metrics[part] for part in spec.parts(name)]
    joins_later = any(part.events and (part.window or part.drops_missing) for part in parts)
    return summary.units == sum(outcomes.dataset.cohort.units) and not joins_later
