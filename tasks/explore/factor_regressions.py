"""Regresses each metric on the factors within each arm: one scan for the slopes, and one for their robust errors."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sqlglot import exp

from liftsift.engine import Engine
from liftsift.results.stored_forests import Term
from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.robust_ols import Projection, independent_columns
from liftsift.tasks.aggregate import Aggregates, ArmMoments, Layout
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.aggregate.moments.from_unit_batches import (
    Batch,
    add_arrays,
    fold_units,
    parallelize_batches,
    stream_moments,
)
from liftsift.tasks.explore.adjusted_outcome import adjusted_outcome_sql
from liftsift.tasks.explore.cluster_totals import ClusterTotals
from liftsift.tasks.explore.factor_encoding import term_sql
from liftsift.tasks.ingest import Dataset


class ArmRegression:
    """One arm's regression of an outcome on the terms in `columns`.

    The second scan fills in `meat`, the middle matrix of the sandwich covariance, and `variances`, the slopes'
    posterior variances. `cell_weights` has the weight of a unit in each combination of phase and arm.
    """

    def __init__(self, moments: Moments, outcome: int, columns: Ints, cell_weights: Floats) -> None:
        self.projection = Projection.of(moments, outcome, columns)
        self.outcome, self.columns, self.cell_weights = outcome, columns, cell_weights
        self.meat, self.variances = np.zeros((len(columns), len(columns))), np.zeros(len(columns))

    def influence_and_scores(
        self, values: list[Floats], members: Bools, cell: Ints, cluster: Ints | None
    ) -> tuple[Floats, Floats, Ints | None]:
        """Return the influence on the slopes, the score and the cluster of each of a batch's `members`."""
        x, y = np.array([values[column] for column in self.columns]), values[self.outcome]
        weights = self.cell_weights[cell]
        if not members.all():
            x, y, weights = x[:, members], y[members], weights[members]
            cluster = None if cluster is None else cluster[members]
        influence, scores = self.projection.errors(x, y, weights)
        return influence, scores, cluster


class _SandwichSums:
    """Accumulates one regression's `meat` and, in an extra last row, its `variances`. Clusters are summed first."""

    def __init__(self, width: int) -> None:
        self._sums = np.zeros((width + 1, width))
        self._influence, self._scores = ClusterTotals(width), ClusterTotals(width)

    def add(self, influence: Floats, scores: Floats, cluster: Ints | None) -> None:
        self._add_clusters(self._influence.add(influence, cluster), self._scores.add(scores, cluster))

    def finish(self) -> Floats:
        self._add_clusters(self._influence.held_back, self._scores.held_back)
        return self._sums

    def _add_clusters(self, influence: Floats, scores: Floats) -> None:
        self._sums[:-1] += scores @ scores.T
        self._sums[-1] += np.einsum("ij,ij->i", influence, influence)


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

    @property
    def arms(self) -> list[Moments]:
        return self.moments.against(self.arm)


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
    columns: tuple[int, ...]


def regress_on_factors(
    engine: Engine, dataset: Dataset, aggregates: Aggregates, terms: list[Term]
) -> list[FactorRegressions]:
    """Fit the regressions of every metric that is a mean over units, for every treatment."""
    layouts, locations = _lay_out_columns(dataset, aggregates, terms)
    if not layouts:
        return []
    moments_by_layout, phases = stream_moments(engine, dataset, layouts, "final"), phases_of(dataset.cohort.entries)
    fits: dict[_RegressionKey, ArmRegression] = {}

    def fit_once(key: _RegressionKey) -> ArmRegression:
        if key not in fits:
            arm_moments = moments_by_layout[key.layout_index].against(key.treatment)[key.arm]
            columns, weights = np.array(key.columns, dtype=np.int64), phases.weights(key.treatment).ravel()
            fits[key] = ArmRegression(arm_moments, key.outcome, columns, weights)
        return fits[key]

    regressions = []
    for metric, (layout_index, outcome, raw_outcome, columns) in locations.items():
        moments = moments_by_layout[layout_index]
        for arm in range(1, len(moments.arms)):
            arms = moments.against(arm)
            is_kept = independent_columns([arms[0], arms[arm]], columns)
            # Without phases, control's regression is the same for every treatment, and is fitted only once.
            key = _RegressionKey(layout_index, 0, arm if moments.is_phased else 1, outcome, tuple(columns[is_kept]))
            pair = fit_once(key), fit_once(key._replace(arm=arm))
            regressions.append(FactorRegressions(metric, arm, moments, outcome, raw_outcome, columns, is_kept, pair))
    _compute_robust_errors(engine, dataset, layouts, {key: fit for key, fit in fits.items() if key.columns})
    return regressions


def _lay_out_columns(
    dataset: Dataset, aggregates: Aggregates, terms: list[Term]
) -> tuple[list[Layout], dict[str, _MetricLocation]]:
    """Declare the columns to scan. Metrics over the same units share a layout, and so the terms' cross-products."""
    term_values = [term_sql(term, dataset.units) for term in terms]
    layouts: dict[exp.Expr, Layout] = {}
    locations = {}
    for metric, inputs in aggregates.estimator_inputs.items():
        if inputs.metric.is_a_mean:
            layout = layouts.setdefault(inputs.members, Layout())
            locations[metric] = _MetricLocation(
                layout_index=list(layouts).index(inputs.members),
                outcome=layout.column(inputs.members, adjusted_outcome_sql(dataset.spec, aggregates, metric)),
                raw_outcome=layout.column(inputs.members, exp.column(f"y{inputs.index}")),
                term_columns=np.array([layout.column(inputs.members, value) for value in term_values], dtype=np.int64),
            )
    return list(layouts.values()), locations


def _compute_robust_errors(
    engine: Engine, dataset: Dataset, layouts: list[Layout], fits: dict[_RegressionKey, ArmRegression]
) -> None:
    """Scan the units again to set each regression's `meat` and `variances`."""

    def accumulate(batches: Iterable[Batch]) -> list[Floats]:
        sums = {key: _SandwichSums(len(key.columns)) for key in fits}
        for batch in batches:
            for arm, rows in batch.by("arm"):
                for layout_index, layout in enumerate(layouts):
                    values, (members,) = batch.read(layout_index, layout, rows)
                    for key, fit in fits.items():
                        if (key.layout_index, key.arm) == (layout_index, arm):
                            errors = fit.influence_and_scores(values, members, batch.cell[rows], batch.cluster(rows))
                            sums[key].add(*errors)
        return [regression_sums.finish() for regression_sums in sums.values()]

    totals = fold_units(
        engine, dataset, layouts, parallelize_batches(accumulate, add_arrays, bool(dataset.cohort.clusters)), add_arrays
    )
    for fit, total in zip(fits.values(), totals, strict=True):
        fit.meat, fit.variances = total[:-1], total[-1]
