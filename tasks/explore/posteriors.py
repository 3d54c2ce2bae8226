"""The posterior of each headline effect: the chance that the variant beats control, and its expected loss."""

from dataclasses import asdict

import numpy as np

from liftsift.heterogeneity import Posterior
from liftsift.results import Effect
from liftsift.stats.arrays import Floats, Ints
from liftsift.stats.delta import Estimate
from liftsift.stats.posteriors import (
    Normal,
    Tally,
    bayesian_bootstrap,
    effect_posterior,
    normal_summary,
    sampled_summary,
)
from liftsift.tasks.aggregate import Aggregates, Summarised
from liftsift.tasks.aggregate.stream import unit_batches
from liftsift.tasks.engine import Engine
from liftsift.tasks.explore.clusters import ClusterTotals
from liftsift.tasks.fit.estimators import ESTIMATORS
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.test.standing import gain

DRAWS = 4000
# A mean's posterior has about twice the data's skewness over the root of n. Beyond this it is not taken as normal.
MOST_SKEWNESS = 0.2
ROUNDING = 1e-9


def find_posteriors(engine: Engine, dataset: Dataset, aggregates: Aggregates, effects: list[Effect]) -> list[Posterior]:
    spec, rows = dataset.spec, [row for row in effects if row.headline and row.se]
    skewed = {
        (row.metric, row.variant): _Contributions(aggregates, row)
        for row in rows
        if 2 * abs(aggregates.summaries[row.metric].skewness or 0)
        > MOST_SKEWNESS * min(row.n_control, row.n_treatment) ** 0.5
    }
    _tally(engine, dataset, list(skewed.values()))
    found = []
    for row in rows:
        better, sampled = gain(1, spec.metrics[row.metric].better), skewed.get((row.metric, row.variant))
        if sampled:
            draws = bayesian_bootstrap(sampled.effect.value, sampled.tallies, draws=DRAWS, seed=spec.seed)
            summary = sampled_summary(draws, better, spec.fdr.alpha)
        else:
            summary = normal_summary(_closed_form(dataset, aggregates, row), better, spec.fdr.alpha)
        names = {"metric": row.metric, "variant": row.variant, "estimator": row.estimator}
        found.append(Posterior(**names, method="bootstrap" if sampled else "closed_form", **asdict(summary)))
    return found


def _closed_form(dataset: Dataset, aggregates: Aggregates, row: Effect) -> Normal:
    """The paper's formulas cover means. To first order, any other estimate's posterior has its sampling variance."""
    summarised = aggregates.metrics[row.metric]
    columns = ESTIMATORS[row.estimator].overall(summarised.layout.metrics[row.metric])
    first_order = Normal(row.effect or 0, (row.se or 0) ** 2)
    if not columns or columns.denominator is not None or row.estimator == "weighted" or dataset.cohort.clusters:
        return first_order
    posterior = effect_posterior(summarised.arms, aggregates.variants.index(row.variant), columns)
    return posterior if posterior.variance else first_order


class _Contributions:
    """What each unit, or cluster, adds to an effect's error, tallied by arm."""

    def __init__(self, aggregates: Aggregates, row: Effect) -> None:
        self.summarised: Summarised = aggregates.metrics[row.metric]
        arms, columns = self.summarised.arms, self.summarised.layout.metrics[row.metric]
        method = ESTIMATORS[row.estimator]
        overall = method.overall(columns) or columns.plain
        self.effect: Estimate = method.compare(arms, aggregates.variants.index(row.variant), overall, columns).effect
        self.tallies = [Tally.of(np.zeros(0)) for _ in arms]
        self._open, self._outcome, self._tiny = (
            [ClusterTotals(1) for _ in arms],
            overall.outcome,
            ROUNDING * (row.se or 0),
        )

    def add(self, arm: int, values: list[Floats], present: np.ndarray, cluster: Ints | None) -> None:
        moments, weights = self.summarised.arms[arm], self.effect.influence[arm]
        total = np.zeros(present.shape[1])
        for column in np.flatnonzero(weights):
            total += weights[column] * (values[column] - moments.mean[column]) * present[moments.population[column]]
        members = present[moments.population[self._outcome]]
        self._count(arm, self._open[arm].closed(total[None, members], None if cluster is None else cluster[members]))

    def finish(self) -> None:
        for arm, totals in enumerate(self._open):
            self._count(arm, totals.rest)

    def _count(self, arm: int, totals: Floats) -> None:
        # Rounding error would make bins of its own, which depend on the order of the rows.
        self.tallies[arm] = self.tallies[arm].merge(Tally.of(totals[0] * (np.abs(totals[0]) > self._tiny)))


def _tally(engine: Engine, dataset: Dataset, wanted: list[_Contributions]) -> None:
    layouts = {id(each.summarised): each.summarised.layout for each in wanted}
    for batch in unit_batches(engine, dataset, list(layouts.values()), "final") if wanted else ():
        for arm, rows in batch.by_arm():
            read = {key: batch.read(number, layout, rows) for number, (key, layout) in enumerate(layouts.items())}
            for each in wanted:
                each.add(arm, *read[id(each.summarised)], batch.key[rows] if dataset.cohort.clusters else None)
    for each in wanted:
        each.finish()
