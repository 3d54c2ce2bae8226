"""Each arm's regression of each metric on the factors, from two scans: one for the fit, one for its errors."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
from sqlglot import exp

from liftsift.engine import Engine
from liftsift.results.stored_forests import Term
from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.robust_ols import Projection, independent_columns
from liftsift.tasks.aggregate import Aggregates, Layout, Summarised
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.aggregate.moments.from_unit_batches import Batch, added, fold_units, in_parts, stream_moments
from liftsift.tasks.explore.adjusted_outcome import residual
from liftsift.tasks.explore.cluster_totals import ClusterTotals
from liftsift.tasks.explore.factor_encoding import value_of
from liftsift.tasks.ingest import Dataset


class ArmFit:
    """`meat` sums the outer products of the scores, and `variances` is the diagonal of the posterior covariance.

    `weights` are those of the units in each cell.
    """

    def __init__(self, moments: Moments, outcome: int, columns: Ints, weights: Floats) -> None:
        self.projection = Projection.of(moments, outcome, columns)
        self.outcome, self.columns, self.weights = outcome, columns, weights
        self.meat, self.variances = np.zeros((len(columns), len(columns))), np.zeros(len(columns))

    def errors(
        self, values: list[Floats], members: Bools, cell: Ints, cluster: Ints | None
    ) -> tuple[Floats, Floats, Ints | None]:
        x, y, weights = np.array([values[column] for column in self.columns]), values[self.outcome], self.weights[cell]
        if not members.all():
            x, y, weights = x[:, members], y[members], weights[members]
            cluster = None if cluster is None else cluster[members]
        return *self.projection.errors(x, y, weights), cluster


class _Errors:
    """The sums for one fit: the rows of its `meat`, then its `variances`."""

    def __init__(self, width: int) -> None:
        self._sums, self._open = np.zeros((width + 1, width)), (ClusterTotals(width), ClusterTotals(width))

    def add(self, influence: Floats, scores: Floats, cluster: Ints | None) -> None:
        self._count(self._open[0].closed(influence, cluster), self._open[1].closed(scores, cluster))

    def finished(self) -> Floats:
        self._count(*(totals.rest for totals in self._open))
        return self._sums

    def _count(self, influence: Floats, scores: Floats) -> None:
        self._sums[:-1] += scores @ scores.T
        self._sums[-1] += np.einsum("ij,ij->i", influence, influence)


@dataclass(frozen=True)
class Regressions:
    """One metric in one variant. Of the terms' `columns`, only those `kept` are in the two arms' `fits`."""

    metric: str
    arm: int
    summarised: Summarised
    outcome: int
    raw: int
    columns: Ints
    kept: Bools
    fits: tuple[ArmFit, ArmFit]

    @property
    def arms(self) -> list[Moments]:
        return self.summarised.against(self.arm)


def regress(engine: Engine, dataset: Dataset, aggregates: Aggregates, terms: list[Term]) -> list[Regressions]:
    """Metrics over the same units share one layout, and so one matrix of the factors' products."""
    values, layouts, places = [value_of(term, dataset.units) for term in terms], dict[exp.Expr, Layout](), {}
    for name, recipe in aggregates.recipes.items():
        if recipe.metric.is_a_mean:
            layout = layouts.setdefault(recipe.members, Layout())
            outcomes = (residual(dataset.spec, aggregates, name), exp.column(f"y{recipe.index}"))
            outcome, raw, *columns = (layout.column(recipe.members, each) for each in (*outcomes, *values))
            places[name] = list(layouts).index(recipe.members), outcome, raw, np.array(columns, dtype=np.int64)
    if not layouts:
        return []
    summarised = stream_moments(engine, dataset, list(layouts.values()), "final")
    pending: dict[tuple[int, int], list[ArmFit]] = {}

    @cache
    def fit(number: int, arm: int, compared: int, outcome: int, columns: tuple[int, ...]) -> ArmFit:
        own, weights = summarised[number], phases_of(dataset.cohort.entries).weights(compared).ravel()
        made = ArmFit(own.against(compared)[arm], outcome, np.array(columns, dtype=np.int64), weights)
        pending.setdefault((number, arm), []).extend([made] if columns else [])
        return made

    found = []
    for name, (number, outcome, raw, places_of_terms) in places.items():
        own = summarised[number]
        for arm in range(1, len(own.arms)):
            # Without phases, control's fit serves every arm.
            arms, compared = own.against(arm), arm if own.is_phased else 1
            kept = independent_columns([arms[0], arms[arm]], places_of_terms)
            control, treatment = (fit(number, n, compared, outcome, tuple(places_of_terms[kept])) for n in (0, arm))
            found.append(Regressions(name, arm, own, outcome, raw, places_of_terms, kept, (control, treatment)))
    _add_errors(engine, dataset, list(layouts.values()), pending)
    return found


def _add_errors(
    engine: Engine, dataset: Dataset, layouts: list[Layout], fits: dict[tuple[int, int], list[ArmFit]]
) -> None:
    every = [(key, fit) for key, own in fits.items() for fit in own]

    def work(batches: Iterable[Batch]) -> list[Floats]:
        sums = [_Errors(len(fit.columns)) for _, fit in every]
        for batch in batches:
            for arm, rows in batch.by("arm"):
                for number, layout in enumerate(layouts):
                    values, (members,) = batch.read(number, layout, rows)
                    for (key, fit), own in zip(every, sums, strict=True):
                        if key == (number, arm):
                            own.add(*fit.errors(values, members, batch.cell[rows], batch.cluster(rows)))
        return [each.finished() for each in sums]

    found = fold_units(engine, dataset, layouts, in_parts(work, added, bool(dataset.cohort.clusters)), added)
    for (_, fit), sums in zip(every, found, strict=True):
        fit.meat, fit.variances = sums[:-1], sums[-1]
