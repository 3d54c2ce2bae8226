"""Each arm's regression of each metric on the factors, from two scans: one for the fit, one for its errors."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from sqlglot import exp

from liftsift.forest_file import Term
from liftsift.stats.arrays import Bools, Floats, Ints
from liftsift.stats.moments import Moments
from liftsift.stats.projection import Projection, independent_columns
from liftsift.tasks.aggregate import Aggregates, Layout
from liftsift.tasks.aggregate.stream import stream_moments, unit_batches
from liftsift.tasks.engine import Engine
from liftsift.tasks.explore.clusters import ClusterTotals
from liftsift.tasks.explore.outcome import residual
from liftsift.tasks.explore.terms import value_of
from liftsift.tasks.ingest import Dataset


class ArmFit:
    """`meat` sums the outer products of the scores, and `variances` is the diagonal of the posterior covariance."""

    def __init__(self, moments: Moments, outcome: int, columns: Ints) -> None:
        self.projection = Projection.of(moments, outcome, columns)
        self.outcome, self.columns = outcome, columns
        self.meat, self.variances = np.zeros((len(columns), len(columns))), np.zeros(len(columns))
        self._open = ClusterTotals(len(columns)), ClusterTotals(len(columns))

    def add(self, values: list[Floats], members: Bools, cluster: Ints | None) -> None:
        x, y = np.array([values[column] for column in self.columns]), values[self.outcome]
        if not members.all():
            x, y, cluster = x[:, members], y[members], None if cluster is None else cluster[members]
        errors = self.projection.errors(x, y)
        self._count(*(totals.closed(each, cluster) for totals, each in zip(self._open, errors, strict=True)))

    def finish(self) -> None:
        self._count(*(totals.rest for totals in self._open))

    def _count(self, influence: Floats, scores: Floats) -> None:
        self.variances += np.einsum("ij,ij->i", influence, influence)
        self.meat += scores @ scores.T


@dataclass(frozen=True)
class Regressions:
    """One metric in one variant. Of the terms' `columns`, only those `kept` are in the two arms' `fits`."""

    metric: str
    arm: int
    arms: list[Moments]
    outcome: int
    raw: int
    columns: Ints
    kept: Bools
    fits: tuple[ArmFit, ArmFit]


def regress(engine: Engine, dataset: Dataset, aggregates: Aggregates, terms: list[Term]) -> list[Regressions]:
    """Metrics over the same units share one layout, and so one matrix of the factors' products."""
    values, layouts, places = [value_of(term, dataset.units) for term in terms], dict[exp.Expr, Layout](), {}
    for name, recipe in aggregates.recipes.items():
        if not recipe.metric.ratio:
            layout = layouts.setdefault(recipe.members, Layout())
            outcomes = (residual(dataset.spec, aggregates, name), exp.column(f"y{recipe.index}"))
            outcome, raw, *columns = (layout.column(recipe.members, each) for each in (*outcomes, *values))
            places[name] = list(layouts).index(recipe.members), outcome, raw, np.array(columns, dtype=np.int64)
    if not layouts:
        return []
    summarised = stream_moments(engine, dataset, list(layouts.values()), "final")
    pending: dict[tuple[int, int], list[ArmFit]] = {}

    @cache
    def fit(number: int, arm: int, outcome: int, columns: tuple[int, ...]) -> ArmFit:
        made = ArmFit(summarised[number].arms[arm], outcome, np.array(columns, dtype=np.int64))
        pending.setdefault((number, arm), []).extend([made] if columns else [])
        return made

    found = []
    for name, (number, outcome, raw, places_of_terms) in places.items():
        arms = summarised[number].arms
        for arm in range(1, len(arms)):
            kept = independent_columns([arms[0], arms[arm]], places_of_terms)
            control, treatment = (fit(number, each, outcome, tuple(places_of_terms[kept])) for each in (0, arm))
            found.append(Regressions(name, arm, arms, outcome, raw, places_of_terms, kept, (control, treatment)))
    _add_errors(engine, dataset, list(layouts.values()), pending)
    return found


def _add_errors(
    engine: Engine, dataset: Dataset, layouts: list[Layout], fits: dict[tuple[int, int], list[ArmFit]]
) -> None:
    for batch in unit_batches(engine, dataset, layouts, "final"):
        for arm, rows in batch.by_arm():
            for number, layout in enumerate(layouts):
                values, (members,) = batch.read(number, layout, rows)
                for fit in fits.get((number, arm), ()):
                    fit.add(values, members, batch.key[rows] if dataset.cohort.clusters else None)
    for each in fits.values():
        for fit in each:
            fit.finish()
