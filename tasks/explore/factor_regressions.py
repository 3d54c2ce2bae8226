"""Regresses each metric on the factors within each arm: one scan for the slopes, and one for their robust errors."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from liftsift.engine import Block
from liftsift.results.stored_forests import Term
from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.robust_ols import Projection, independent_columns
from liftsift.stats.heterogeneity.factors import find_testable_terms
from liftsift.tasks.aggregate import Aggregates, ArmMoments, Layout, MetricSummary
from liftsift.tasks.aggregate.moments.arm_moments import compute_moments
from liftsift.tasks.aggregate.moments.column_layout import Population, population_of
from liftsift.tasks.aggregate.units import UnitBlocks, cluster_index, total_by_cluster
from liftsift.tasks.explore.adjusted_outcome import adjusted_outcome
from liftsift.tasks.explore.factor_encoding import term_value
from liftsift.tasks.ingest import Dataset


class ArmRegression:
    """One arm's regression of an outcome on the terms in `columns`.

    The second scan fills in `meat`, the middle matrix of the sandwich covariance, `variances`, the slopes' posterior
    variances, `effective_sizes` and `nonzero_rates`. `cell_weights` has a unit's weight in each phase and arm.
    """

    def __init__(self, moments: Moments, outcome: int, raw_outcome: int, columns: Ints, cell_weights: Floats) -> None:
        self.projection = Projection.of(moments, outcome, columns)
        self.outcome, self.raw_outcome, self.columns, self.cell_weights = outcome, raw_outcome, columns, cell_weights
        self.meat, self.variances = np.zeros((len(columns), len(columns))), np.zeros(len(columns))
        self.effective_sizes = np.zeros((2, 1 + len(columns)))
        """Kish's effective number of units, and then of clusters, behind the mean and behind each slope."""
        self.nonzero_rates = np.zeros(len(columns))
        """The proportion of non-zero outcomes among the units that weigh most in each slope, such as a rare level's."""

    def summarise(self, values: list[Floats], rows: Ints, cell: Ints, cluster: Ints | None) -> list[Floats]:
        """Return some units' part of `meat`, of `variances`, and of the sums for the sizes and non-zero rates."""
        x = np.array([values[column].take(rows) for column in self.columns])
        errors = self.projection.errors(x, values[self.outcome].take(rows), self.cell_weights.take(cell), cluster)
        influence, scores = (total_by_cluster(error, cluster) for error in errors)
        by_unit = np.vstack([np.ones(len(rows)), self.projection.absolute_weights(x)])
        weights = by_unit, total_by_cluster(by_unit, cluster)
        sums = np.array([[own.sum(axis=1), np.einsum("ij,ij->i", own, own)] for own in weights])
        nonzero = np.square(by_unit[1:, values[self.raw_outcome].take(rows) != 0]).sum(axis=1)
        return [scores @ scores.T, np.einsum("ij,ij->i", influence, influence), sums, nonzero]


@dataclass(frozen=True)
class FactorRegressions:
    """Control's and one treatment's regressions (`fits`) of one metric on the factors.

    `outcome`, `raw_outcome` and `columns` locate the adjusted metric, the unadjusted metric and the terms in `moments`.
    `is_kept` marks the terms that are in the regressions: those that vary, and are not collinear with others.
    """

    metric: str
    arm: int
    moments: ArmMoments
    outcome: int
    raw_outcome: int
    columns: Ints
    is_kept: Bools
    fits: tuple[ArmRegression, ArmRegression]
    summary: MetricSummary

    @cached_property
    def is_tested(self) -> Bools:
        """Which of the kept terms rest on enough data, in both arms, to be tested. The others are only adjusted for."""
        sizes = [fit.projection.count for fit in self.fits]
        rates = np.average([fit.nonzero_rates for fit in self.fits], axis=0, weights=sizes)
        is_mostly_one = self.summary.ones > self.summary.zeros
        own = np.minimum(rates, 1 - rates) if self.summary.is_proportion or is_mostly_one else rates
        informative = np.maximum(own, self.summary.minority_proportion)
        control, treatment = (find_testable_terms(fit.effective_sizes, informative) for fit in self.fits)
        return control & treatment

    @property
    def arms(self) -> list[Moments]:
        return self.moments.reweighted_for(self.arm)


class _MetricLocation(NamedTuple):
    """Which layout holds a metric, and the columns in it."""

    layout_index: int
    outcome: int
    raw_outcome: int
    term_columns: Ints


class _RegressionKey(NamedTuple):
    """Identifies one arm's regression. The phases' weights depend on `treatment`, the arm compared with control."""

    layout_index: int
    arm: int
    treatment: int
    outcome: int
    raw_outcome: int
    columns: tuple[int, ...]


def regress_on_factors(dataset: Dataset, aggregates: Aggregates, terms: list[Term]) -> list[FactorRegressions]:
    """Fit the regressions of every metric that is a mean over units, for every treatment."""
    layouts, locations = _lay_out_columns(dataset, aggregates, terms)
    if not layouts:
        return []
    moments_by_layout, phases = compute_moments(aggregates.units, layouts), aggregates.units.phases
    fits: dict[_RegressionKey, ArmRegression] = {}

    def fit_once(key: _RegressionKey) -> ArmRegression:
        if key not in fits:
            arm_moments = moments_by_layout[key.layout_index].reweighted_for(key.treatment)[key.arm]
            columns, weights = np.array(key.columns, dtype=np.int64), phases.weights(key.treatment).ravel()
            fits[key] = ArmRegression(arm_moments, key.outcome, key.raw_outcome, columns, weights)
        return fits[key]

    regressions = []
    for metric, (layout_index, outcome, raw_outcome, columns) in locations.items():
        moments = moments_by_layout[layout_index]
        for arm in range(1, len(moments.arms)):
            arms = moments.reweighted_for(arm)
            is_kept = independent_columns([arms[0], arms[arm]], columns)
            # Without phases, control's regression is the same for every treatment, and is fitted only once.
            key = _RegressionKey(
                layout_index, 0, arm if moments.is_phased else 1, outcome, raw_outcome, tuple(columns[is_kept])
            )
            pair = fit_once(key), fit_once(key._replace(arm=arm))
            summary = aggregates.summaries[metric]
            regressions.append(
                FactorRegressions(metric, arm, moments, outcome, raw_outcome, columns, is_kept, pair, summary)
            )
    _compute_robust_errors(aggregates.units, layouts, {key: fit for key, fit in fits.items() if key.columns})
    return regressions


def _lay_out_columns(
    dataset: Dataset, aggregates: Aggregates, terms: list[Term]
) -> tuple[list[Layout], dict[str, _MetricLocation]]:
    """Declare the columns to scan. Metrics over the same units share a layout, and so the terms' cross-products."""
    term_values = [term_value(term, dataset.unit_table) for term in terms]
    layouts: dict[Population, Layout] = {}
    locations = {}
    for metric, inputs in aggregates.estimator_inputs.items():
        if inputs.metric.is_a_mean:
            members = population_of(inputs.members)
            layout = layouts.setdefault(members, Layout())
            locations[metric] = _MetricLocation(
                layout_index=list(layouts).index(members),
                outcome=layout.add_column(members, adjusted_outcome(dataset.spec, aggregates, metric)),
                raw_outcome=layout.add_column(members, inputs.outcome),
                term_columns=np.array([layout.add_column(members, value) for value in term_values], dtype=np.int64),
            )
    return list(layouts.values()), locations


def _compute_robust_errors(units: UnitBlocks, layouts: list[Layout], fits: dict[_RegressionKey, ArmRegression]) -> None:
    """Make a second pass over the units to set each regression's robust variances, sizes and non-zero rates."""
    cell = units.phases.cell

    def summarise(block: Block) -> dict[_RegressionKey, list[Floats]]:
        cells, sums = cell.compute(block), {}
        for layout_index, layout in enumerate(layouts):
            values, (is_member,) = layout.read(block)
            for key, fit in fits.items():
                if key.layout_index == layout_index:
                    rows = np.flatnonzero(is_member & (block["arm"] == key.arm))
                    sums[key] = fit.summarise(values, rows, cells.take(rows), cluster_index(block, rows))
        return sums

    for key, (meat, variances, sums, nonzero) in units.blocks.reduce(summarise).items():
        fits[key].meat, fits[key].variances = meat, variances
        fits[key].effective_sizes = sums[:, 0] ** 2 / sums[:, 1]
        fits[key].nonzero_rates = nonzero / sums[0, 1, 1:]
