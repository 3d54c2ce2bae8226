"""Lays out the columns of the moments, and records which columns each estimator reads."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from sqlglot import exp

from liftsift.engine import select, sql
from liftsift.stats.array_types import Ints
from liftsift.stats.estimation.treatment_effects import Columns
from liftsift.stats.variance_weighting.estimators import Scale
from liftsift.tasks.aggregate.adjustment.covariates import Covariate, terms
from liftsift.tasks.aggregate.adjustment.estimator_inputs import EstimatorInputs
from liftsift.tasks.aggregate.metrics.activation import IS_ACTIVATED


@dataclass(frozen=True)
class WeightedColumns:
    """`overall` is the same estimator without weights. Either there are `strata`, or `units` have their own weights."""

    overall: Columns
    strata: tuple[Columns, ...]
    units: Columns | None
    scale: Scale


@dataclass(frozen=True)
class MetricColumns:
    """The columns that each of one metric's estimators reads. An estimator that does not apply has None."""

    plain: Columns
    stratified: Columns | None
    adjusted: Columns | None
    weighted: WeightedColumns | None

    @property
    def outcomes(self) -> set[int]:
        """The columns that a treatment would scale."""
        weighted = (*self.weighted.strata, self.weighted.units) if self.weighted else ()
        return {each.outcome for each in (self.plain, *weighted) if each}


@dataclass
class Layout:
    """The columns of a set of moments. Each is a value over a population, and metrics share those they have in common.

    `populations` and `values` number their SQL expressions, which may use the `derived` columns, and `columns` numbers
    pairs of those numbers. `covariates` maps a description of each covariate to its column over all units, and
    `presence` each metric that some units lack to the column that marks those that have it. `strata` has each
    population that is one stratum of another: that other, the column of strata, and its number there.
    """

    derived: dict[str, exp.Expr] = field(default_factory=dict)
    populations: dict[exp.Expr, int] = field(default_factory=dict)
    values: dict[exp.Expr, int] = field(default_factory=dict)
    columns: dict[tuple[int, int], int] = field(default_factory=dict)
    metrics: dict[str, MetricColumns] = field(default_factory=dict)
    covariates: dict[str, int] = field(default_factory=dict)
    presence: dict[str, int] = field(default_factory=dict)
    strata: dict[exp.Expr, tuple[exp.Expr, exp.Expr, int]] = field(default_factory=dict)
    activation: int | None = None
    """The column that marks the units that activated."""
    exposed: dict[str, tuple[int, int]] = field(default_factory=dict)
    """A metric's column over all exposed units, and the one that marks those of them that activated."""

    @property
    def population(self) -> Ints:
        """Each column's."""
        return np.array([population for population, _ in self.columns], dtype=np.int64)

    def add(self, inputs: EstimatorInputs, *, weighted: bool) -> "Layout":
        index, members = inputs.index, inputs.members
        outcome, denominator = sql(f"y{index}"), sql(f"d{index}") if inputs.metric.has_denominator else None

        def over(covariates: list[Covariate] | None) -> Columns | None:
            return None if covariates is None else self.block(members, outcome, denominator, *terms(covariates))

        plain, adjusted = self.block(members, outcome, denominator, []), over(inputs.covariates)
        overall = adjusted if adjusted and inputs.metric.adjust else plain
        self.metrics[inputs.name] = MetricColumns(
            plain, over(inputs.cells), adjusted, self._weighted(inputs, overall) if weighted else None
        )
        return self

    def add_balance(self, inputs: EstimatorInputs) -> "Layout":
        for each in (*(inputs.covariates or ()), *(inputs.cells or ())):
            self.covariates[each.description] = self.column(exp.true(), each.bulk)
        if inputs.members != exp.true():
            self.presence[inputs.name] = self.column(
                IS_ACTIVATED if inputs.is_activated else exp.true(), inputs.members
            )
        if inputs.is_activated:
            self.activation = self.column(exp.true(), IS_ACTIVATED)
        if inputs.has_diluted_effect:
            value, counts = sql(f"exposed{inputs.index}"), sql(f"exposed{inputs.index} IS NOT NULL")
            self.exposed[inputs.name] = self.column(counts, value), self.column(counts, IS_ACTIVATED)
        return self

    def of_everyone(self, name: str) -> int:
        """A column that every unit has, once that metric's balance is added."""
        if self.activation is not None:
            return self.activation
        return self.presence.get(name, self.metrics[name].plain.outcome)

    def _weighted(self, inputs: EstimatorInputs, overall: Columns) -> WeightedColumns | None:
        plan, metric, index = inputs.weighting, inputs.metric, inputs.index
        if plan is None or plan.fallback:
            return None
        self.derived |= plan.derived
        outcome, learned = sql(f"y{index}"), [sql(name) for name in plan.derived if name == f"forecast{index}"]
        covariates, shared = terms((inputs.covariates or []) if metric.weights == "unit" else inputs.in_strata)
        covariates, shared = ([*covariates, *learned], shared) if metric.adjust else ([], [])
        if metric.weights == "unit":
            weight = sql(f"weight{index}")
            (outcome, *covariates), shared = (
                [sql("$w * $x", w=weight, x=each) for each in part] for part in ([outcome, *covariates], shared)
            )
            units = self.block(inputs.members, outcome, weight, [weight, *covariates] if metric.adjust else [], shared)
            return WeightedColumns(overall, (), units, metric.scale)
        populations = [exp.and_(inputs.members, sql(f"stratum{index} = {each}")) for each in range(plan.strata)]
        self.strata |= {each: (inputs.members, sql(f"stratum{index}"), n) for n, each in enumerate(populations)}
        strata = tuple(self.block(population, outcome, None, covariates) for population in populations)
        return WeightedColumns(overall, strata, None, metric.scale)

    def block(
        self,
        population: exp.Expr,
        outcome: exp.Expr,
        denominator: exp.Expr | None,
        covariates: Sequence[exp.Expr],
        shared: Sequence[exp.Expr] = (),
    ) -> Columns:
        return Columns(
            outcome=self.column(population, outcome),
            denominator=None if denominator is None else self.column(population, denominator),
            covariates=tuple(self.column(population, each) for each in covariates),
            shared=tuple(self.column(population, each) for each in shared),
        )

    def column(self, population: exp.Expr, value: exp.Expr) -> int:
        pair = (
            self.populations.setdefault(population, len(self.populations)),
            self.values.setdefault(value, len(self.values)),
        )
        return self.columns.setdefault(pair, len(self.columns))


def with_derived(layouts: list[Layout], relation: str) -> exp.Subquery:
    """A column that uses others is in a query above theirs, or the engine would work them out again at each use."""
    waiting = {name: value for layout in layouts for name, value in layout.derived.items()}
    query = exp.select("*").from_(relation)
    while ready := {k: v for k, v in waiting.items() if not any(c.name in waiting for c in v.find_all(exp.Column))}:
        query = select(ready, keep="*").from_(query.subquery(f"lacking_{len(waiting)}", copy=False), copy=False)
        waiting = {name: value for name, value in waiting.items() if name not in ready}
    return query.subquery("derived", copy=False)
