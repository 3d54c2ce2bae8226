"""Assemble the outputs of the earlier stages into the results document."""

from typing import Any

from liftsift.results import Bin, DailyCount, MetricInfo, Results, Variant
from liftsift.results.breakdowns import Pairwise
from liftsift.spec import UNITS, Spec
from liftsift.stats.estimation.histogram_binning import coarsen_histogram
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.aggregate.adjustment.ramp_phases import phases_of
from liftsift.tasks.decide import DecisionResults
from liftsift.tasks.estimate import Fit
from liftsift.tasks.explore import Exploration
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.plan.time_to_power import estimate_time_to_power
from liftsift.tasks.publish.metric_descriptions import describe_metric, unit_noun
from liftsift.version import VERSION


def assemble(
    dataset: Dataset,
    aggregates: Aggregates,
    fitted: Fit,
    tested: DecisionResults,
    explored: Exploration,
    daily: list[DailyCount],
) -> Results:
    spec, cohort = dataset.spec, dataset.cohort
    return Results(
        experiment=spec.name,
        description=spec.description,
        as_of=dataset.timeline.as_of,
        look=dataset.timeline.look,
        control=spec.control,
        alpha=spec.fdr.alpha,
        decisions=tested.decisions,
        checks=tested.checks + explored.checks,
        effects=tested.effects,
        pairwise=[
            Pairwise(**estimate.row.model_dump(), against=against) for (_, _, against), estimate in fitted.pairs.items()
        ],
        subgroups=explored.subgroups,
        factors=explored.factors,
        slopes=explored.slopes,
        posteriors=explored.posteriors,
        forests=explored.forests.infos,
        tree=explored.forests.tree,
        split_probabilities=explored.forests.split_probabilities,
        group_effects=explored.forests.group_effects,
        variants=[
            Variant(
                variant=name, units=cohort.arm_sizes[arm], clusters=cohort.clusters[arm] if cohort.clusters else None
            )
            for arm, name in enumerate(cohort.variants)
        ],
        metrics=[_metric_info(spec, aggregates, name) for name in spec.metrics],
        trend=fitted.trend,
        phases=len(phases_of(cohort.entries).starts),
        daily=daily,
        funnel_steps=fitted.funnel_steps,
        days_since_exposure=fitted.days_since_exposure,
        splits=fitted.splits,
        overall=fitted.overall,
        distributions=[
            Bin(metric=name, variant=variant, low=low, high=high, share=proportions[arm])
            for name, histogram in aggregates.histograms.items()
            for low, high, proportions in coarsen_histogram(histogram)
            for arm, variant in enumerate(cohort.variants)
        ],
        outlook=estimate_time_to_power(dataset, aggregates, tested.decisions, tested.effects),
        testing=tested.testing,
        family=tested.family,
        sensitivity=fitted.sensitivity,
        weighting=fitted.weighting,
        variance_models=fitted.variance_models,
        backtest=fitted.backtest,
        spec=_resolved_spec(spec),
        inputs=[
            table.input.model_copy(update={"rows_kept": table.rows})
            if table is dataset.unit_table and spec.units.where
            else table.input
            for table in dataset.inputs.values()
        ],
        seed=spec.seed,
        package_version=VERSION,
    )


def _resolved_spec(spec: Spec) -> dict[str, Any]:
    """Return the spec with its defaults filled in, less the keys that have no effect on this experiment."""
    resolved = spec.model_dump(mode="json", exclude_none=True)
    if spec.totals:
        del resolved[UNITS]
    for name, metric in resolved["metrics"].items():
        metric["estimator"] = spec.estimator(name)
        if not spec.tries_weighting(name):
            del metric["weights"], metric["scale"], metric["adjust"]
    if not spec.segments and not spec.factors:
        del resolved["heterogeneity"]
    return resolved


def _metric_info(spec: Spec, aggregates: Aggregates, name: str) -> MetricInfo:
    metric, summary = spec.metrics[name], aggregates.summaries[name]
    can_be_proportion = metric.is_a_mean and (metric.is_defined_as_proportion or not metric.aggregate)
    return MetricInfo(
        metric=name,
        role=metric.role,
        better=metric.better,
        margin=metric.margin,
        definition=describe_metric(spec, name, aggregates.outcomes),
        proportion=can_be_proportion and summary.is_proportion,
        cap=summary.cap.limit if summary.cap else None,
        capped_units=summary.capped_units,
        label=metric.label,
        unit=metric.unit,
        per=unit_noun(spec) if metric.is_a_mean and not metric.needs_events else None,
    )
