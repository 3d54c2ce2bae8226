"""The posterior of each headline effect: the chance that the variant beats control, and its expected loss."""

from collections.abc import Iterator
from dataclasses import asdict

import numpy as np

from liftsift.engine import Engine, in_threads
from liftsift.results import Effect
from liftsift.results.heterogeneity import Posterior, PosteriorMethod
from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.bayes.posteriors import (
    Normal,
    Tally,
    bayesian_bootstrap,
    effect_posterior,
    normal_summary,
    sampled_summary,
)
from liftsift.stats.estimation.delta_method import Estimate
from liftsift.stats.testing.fisher_exact import Exact
from liftsift.tasks.aggregate import Aggregates, Summarised
from liftsift.tasks.aggregate.moments.from_unit_batches import Batch, fold_units
from liftsift.tasks.decide.metric_status import gain
from liftsift.tasks.estimate.bootstrap import refits
from liftsift.tasks.estimate.estimators import ESTIMATORS
from liftsift.tasks.explore.cluster_totals import ClusterTotals
from liftsift.tasks.ingest import Dataset

DRAWS = 4000
# A mean's posterior has about twice the data's skewness over the root of n. Beyond this it is not taken as normal.
MOST_SKEWNESS = 0.2
ROUNDING = 1e-9


def find_posteriors(
    engine: Engine, dataset: Dataset, aggregates: Aggregates, headlines: list[Effect]
) -> list[Posterior]:
    spec, rows = dataset.spec, [row for row in headlines if row.se and row.test != Exact.name]
    refitted = {
        (row.metric, row.variant): draws[0]
        for row in rows
        if (draws := refits(aggregates, row.metric, aggregates.variants.index(row.variant), row.estimator)) is not None
    }
    skewed = {
        (row.metric, row.variant): _Contributions(aggregates, row)
        for row in rows
        if 2 * abs(aggregates.summaries[row.metric].skewness or 0)
        > MOST_SKEWNESS * min(row.n_control, row.n_treatment) ** 0.5
        and not aggregates.metrics[row.metric].is_phased
        and (row.metric, row.variant) not in refitted
        and (not spec.totals or aggregates.summaries[row.metric].is_proportion)
    }
    tallies = dict(zip(skewed, _tallies(engine, dataset, list(skewed.values())), strict=True))

    def posterior(row: Effect) -> Posterior:
        better, sampled = gain(1, spec.metrics[row.metric].better), skewed.get((row.metric, row.variant))
        method: PosteriorMethod = "bootstrap" if sampled else "closed_form"
        if (row.metric, row.variant) in refitted:
            method, summary = "refit", sampled_summary(refitted[row.metric, row.variant], better, spec.fdr.alpha)
        elif sampled:
            draws = bayesian_bootstrap(
                sampled.effect.value, tallies[row.metric, row.variant], draws=DRAWS, seed=spec.seed
            )
            summary = sampled_summary(draws, better, spec.fdr.alpha)
        else:
            summary = normal_summary(_closed_form(dataset, aggregates, row), better, spec.fdr.alpha)
        names = {"metric": row.metric, "variant": row.variant, "estimator": row.estimator}
        return Posterior(**names, method=method, **asdict(summary))

    return list(in_threads(posterior, rows))


def _closed_form(dataset: Dataset, aggregates: Aggregates, row: Effect) -> Normal:
    """The paper's formulas cover means. To first order, any other estimate's posterior has its sampling variance."""
    summarised = aggregates.metrics[row.metric]
    columns = ESTIMATORS[row.estimator].overall(summarised.layout.metrics[row.metric])
    first_order = Normal(row.effect or 0, (row.se or 0) ** 2)
    if not columns or columns.denominator is not None or columns.shared:
        return first_order
    if row.estimator == "weighted" or dataset.cohort.clusters or summarised.is_phased:
        return first_order
    posterior = effect_posterior(summarised.arms, aggregates.variants.index(row.variant), columns)
    return posterior if posterior.variance else first_order


class _Contributions:
    """What each unit, or cluster, adds to an effect's error."""

    def __init__(self, aggregates: Aggregates, row: Effect) -> None:
        self.summarised: Summarised = aggregates.metrics[row.metric]
        arms, columns = self.summarised.arms, self.summarised.layout.metrics[row.metric]
        method = ESTIMATORS[row.estimator]
        overall = method.overall(columns) or columns.plain
        self.effect: Estimate = method.compare(arms, aggregates.variants.index(row.variant), overall, columns).effect
        self.outcome, self._tiny = overall.outcome, ROUNDING * (row.se or 0)

    def of_units(
        self, arm: int, values: list[Floats], present: Bools, cluster: Ints | None
    ) -> tuple[Floats, Ints | None]:
        moments, weights = self.summarised.arms[arm], self.effect.influence[arm]
        total = np.zeros(present.shape[1])
        for column in np.flatnonzero(weights):
            total += weights[column] * (values[column] - moments.mean[column]) * present[moments.population[column]]
        members = present[moments.population[self.outcome]]
        return total[None, members], None if cluster is None else cluster[members]

    def tally(self, totals: Floats, units: Floats | None = None) -> Tally:
        # Rounding error would make bins of its own, which depend on the order of the rows.
        return Tally.of(totals[0] * (np.abs(totals[0]) > self._tiny), units)

    def of_a_share(self, arm: int) -> Tally:
        """Its count tells every unit's value."""
        moments, weight = self.summarised.arms[arm], self.effect.influence[arm][self.outcome]
        share = moments.mean[self.outcome]
        units = np.round(moments.count(self.outcome) * np.array([1 - share, share]))
        return self.tally(weight * (np.array([[0.0, 1.0]]) - share)[:, units > 0], units[units > 0])


def _tallies(engine: Engine, dataset: Dataset, wanted: list[_Contributions]) -> list[list[Tally]]:
    """For each effect, each arm's tally."""
    layouts = list({id(each.summarised): each.summarised.layout for each in wanted}.values())
    numbers = [[id(layout) for layout in layouts].index(id(each.summarised.layout)) for each in wanted]
    arms = range(len(dataset.cohort.variants))
    if dataset.spec.totals:
        return [list(map(each.of_a_share, arms)) for each in wanted]

    def work(batches: Iterator[Batch]) -> list[list[Tally]]:
        tallies = [[Tally.of(np.zeros(0)) for _ in arms] for _ in wanted]
        held = [[ClusterTotals(1) for _ in arms] for _ in wanted]
        for batch in batches:
            for arm, rows in batch.by("arm"):
                read = [batch.read(number, layout, rows) for number, layout in enumerate(layouts)]
                for each, number, own, totals in zip(wanted, numbers, tallies, held, strict=True):
                    closed = totals[arm].closed(*each.of_units(arm, *read[number], batch.cluster(rows)))
                    own[arm] = own[arm].merge(each.tally(closed))
        return _merged(tallies, [[each.tally(arm.rest) for arm in own] for each, own in zip(wanted, held, strict=True)])

    return fold_units(engine, dataset, layouts, work, _merged) if wanted else []


def _merged(ours: list[list[Tally]], theirs: list[list[Tally]]) -> list[list[Tally]]:
    return [list(map(Tally.merge, *pair)) for pair in zip(ours, theirs, strict=True)]
