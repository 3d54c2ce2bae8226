"""Lays out the columns of the moments, and records which columns each estimator reads."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from liftsift.engine import Block
from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.estimation.treatment_effects import Columns
from liftsift.stats.variance_weighting.estimators import Scale
from liftsift.tasks.aggregate.adjustment.covariates import Covariate, regression_terms
from liftsift.tasks.aggregate.adjustment.estimator_inputs import EstimatorInputs
from liftsift.tasks.aggregate.unit_values import UnitValue, apply, is_known


class Subset(NamedTuple):
    """The units at one `level` of a value that numbers so many `levels` from 0. By default, where it is true."""

    by: UnitValue
    level: int = 1
    levels: int = 2


Population = tuple[Subset, ...]
"""The units that are in all of some subsets."""
EVERYONE: Population = ()


def population_of(members: UnitValue | None) -> Population:
    return (Subset(members),) if members else EVERYONE


@dataclass(frozen=True)
class WeightedColumns:
    """The columns of a variance-weighted estimator: those of its `strata`, or else of `units` with their own weights.

    `overall` is the same estimator without weights.
    """

    overall: Columns
    strata: tuple[Columns, ...]
    units: Columns | None
    scale: Scale


@dataclass(frozen=True)
class MetricColumns:
    """The columns that each of one metric's estimators reads. An estimator that does not apply has None."""

    plain: Columns
    stratified: Columns | None = None
    adjusted: Columns | None = None
    weighted: WeightedColumns | None = None

    @property
    def unweighted(self) -> list[Columns]:
        """The columns of each estimator that applies, but for the variance-weighted one."""
        return list(dict.fromkeys(filter(None, (self.plain, self.stratified, self.adjusted))))

    @property
    def outcomes(self) -> set[int]:
        """The columns that a treatment would scale."""
        weighted = (*self.weighted.strata, self.weighted.units) if self.weighted else ()
        return {columns.outcome for columns in (self.plain, *weighted) if columns}


@dataclass
class Layout:
    """The columns of a set of moments. Each is a value over a population, and metrics may share some."""

    populations: dict[Population, int] = field(default_factory=dict)
    values: dict[UnitValue, int] = field(default_factory=dict)
    columns: dict[tuple[int, int], int] = field(default_factory=dict)
    """The number of each column, by the numbers of its population and its value."""
    metrics: dict[str, MetricColumns] = field(default_factory=dict)
    covariates: dict[str, int] = field(default_factory=dict)
    """Each covariate's column over all units, by its description."""
    presence: dict[str, int] = field(default_factory=dict)
    """For each metric that some units lack, the column that marks those that have it."""
    activation: int | None = None
    """The column that marks the units that activated."""
    exposed: dict[str, tuple[int, int]] = field(default_factory=dict)
    """A metric's column over all exposed units, and the one that marks those of them that activated."""

    @property
    def population(self) -> Ints:
        """The number of each column's population."""
        return np.array([population for population, _ in self.columns], dtype=np.int64)

    @property
    def column_values(self) -> list[UnitValue]:
        values = list(self.values)
        return [values[value] for _, value in self.columns]

    def read(self, block: Block, rows: Ints | slice = slice(None)) -> tuple[list[Floats], Bools]:
        """Return each column's values for some of a block's units, and those units' populations."""
        values = [np.asarray(value.compute(block), dtype=float)[rows] for value in self.values]
        return [values[value] for _, value in self.columns], self.read_populations(block)[:, rows]

    def read_populations(self, block: Block) -> Bools:
        """Return populations × units: which of a block's units are in each population."""
        levels = {by: by.compute(block) for by in {subset.by for subsets in self.populations for subset in subsets}}
        present = np.ones((len(self.populations), len(block["arm"])), dtype=bool)
        for is_member, subsets in zip(present, self.populations, strict=True):
            for subset in subsets:
                is_member &= levels[subset.by] == subset.level
        return present

    def add_metric(self, inputs: EstimatorInputs, *, weighted: bool) -> "Layout":
        """Add the columns of a metric's estimators. The variance-weighted one has many, and is optional."""
        members = population_of(inputs.members)

        def adjusted_for(covariates: list[Covariate]) -> Columns:
            return self.add_regression(members, inputs.outcome, inputs.denominator, *regression_terms(covariates))

        plain = adjusted_for([])
        adjusted = None if inputs.covariates is None else adjusted_for(inputs.covariates)
        stratified = adjusted_for(inputs.poststrata.indicators) if inputs.poststrata else None
        overall = adjusted if adjusted and inputs.metric.adjust else plain
        self.metrics[inputs.name] = MetricColumns(
            plain, stratified, adjusted, self._add_weighted(inputs, overall) if weighted else None
        )
        return self

    def add_balance_columns(self, inputs: EstimatorInputs) -> "Layout":
        """Add the columns that show whether the arms are alike in a metric's covariates and in which units count."""
        for covariate in (*(inputs.covariates or ()), *(inputs.poststrata.indicators if inputs.poststrata else ())):
            self.covariates[covariate.description] = self.add_column(EVERYONE, covariate.bulk)
        if inputs.members:
            self.presence[inputs.name] = self.add_column(population_of(inputs.activated), inputs.members)
        if inputs.activated:
            self.activation = self.add_column(EVERYONE, inputs.activated)
        if inputs.activated and inputs.without_activation:
            exposed = population_of(apply(is_known, inputs.without_activation))
            self.exposed[inputs.name] = (
                self.add_column(exposed, inputs.without_activation),
                self.add_column(exposed, inputs.activated),
            )
        return self

    def add_regression(
        self,
        population: Population,
        outcome: UnitValue,
        denominator: UnitValue | None = None,
        covariates: Sequence[UnitValue] = (),
        shared: Sequence[UnitValue] = (),
    ) -> Columns:
        return Columns(
            outcome=self.add_column(population, outcome),
            denominator=None if denominator is None else self.add_column(population, denominator),
            covariates=tuple(self.add_column(population, covariate) for covariate in covariates),
            shared=tuple(self.add_column(population, covariate) for covariate in shared),
        )

    def add_column(self, population: Population, value: UnitValue) -> int:
        """Return the number of a column, which is added unless it is there already."""
        pair = (
            self.populations.setdefault(population, len(self.populations)),
            self.values.setdefault(value, len(self.values)),
        )
        return self.columns.setdefault(pair, len(self.columns))

    def column_of_all_units(self, name: str) -> int:
        """Return a column whose count is that of all exposed units. Call `add_balance_columns` first."""
        if self.activation is not None:
            return self.activation
        return self.presence.get(name, self.metrics[name].plain.outcome)

    def _add_weighted(self, inputs: EstimatorInputs, overall: Columns) -> WeightedColumns | None:
        plan, metric, members = inputs.weighting, inputs.metric, population_of(inputs.members)
        if plan is None or plan.skip_reason:
            return None
        covariates, shared = regression_terms((inputs.covariates or []) if plan.weight else inputs.covariates_in_strata)
        covariates, shared = ([*covariates, *filter(None, [plan.forecast])], shared) if metric.adjust else ([], [])
        if weight := plan.weight:
            (outcome, *covariates), shared = (
                [apply(np.multiply, weight, value) for value in values]
                for values in ([inputs.outcome, *covariates], shared)
            )
            units = self.add_regression(
                members, outcome, weight, [weight, *covariates] if metric.adjust else [], shared
            )
            return WeightedColumns(overall, (), units, metric.scale)
        assert plan.stratum
        populations = [(*members, Subset(plan.stratum, level, plan.strata)) for level in range(plan.strata)]
        strata = tuple(self.add_regression(population, inputs.outcome, None, covariates) for population in populations)
        return WeightedColumns(overall, strata, None, metric.scale)
