"""The stages' findings, put together as the results document."""

from liftsift.formats import exact, quoted
from liftsift.results import DailyCount, MetricInfo, Results, Variant
from liftsift.spec import UNITS, Metric
from liftsift.spec.totals import TotalsSource
from liftsift.spec.values import duration_text
from liftsift.tasks.aggregate import Aggregates, Summary
from liftsift.tasks.aggregate.kinds import kind_of
from liftsift.tasks.aggregate.phases import phases_of
from liftsift.tasks.explore import Explored
from liftsift.tasks.fit import Fit
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.test import Tested
from liftsift.version import VERSION


def assemble(
    dataset: Dataset, aggregates: Aggregates, fitted: Fit, tested: Tested, explored: Explored, daily: list[DailyCount]
) -> Results:
    spec, cohort = dataset.spec, dataset.cohort
    resolved = spec.model_dump(mode="json", exclude_none=True)
    if spec.totals:
        del resolved[UNITS]
    for name, metric in resolved["metrics"].items():
        metric["estimator"] = spec.estimator(name)
        for key in () if spec.tries_weighting(name) else ("weights", "scale", "adjust"):
            del metric[key]
    if not spec.segments and not spec.factors:
        del resolved["heterogeneity"]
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
        subgroups=explored.subgroups,
        factors=explored.factors,
        slopes=explored.slopes,
        posteriors=explored.posteriors,
        forests=explored.forests.infos,
        tree=explored.forests.tree,
        split_probabilities=explored.forests.split_probabilities,
        group_effects=explored.forests.group_effects,
        variants=[
            Variant(variant=name, units=cohort.units[arm], clusters=cohort.clusters[arm] if cohort.clusters else None)
            for arm, name in enumerate(cohort.variants)
        ],
        metrics=[
            _described(name, metric, aggregates.summaries[name], spec.totals) for name, metric in spec.metrics.items()
        ],
        trend=fitted.trend,
        phases=len(phases_of(cohort.entries)),
        daily=daily,
        testing=tested.testing,
        family=tested.family,
        sensitivity=fitted.sensitivity,
        weighting=fitted.weighting,
        variance_models=fitted.variance_models,
        backtest=fitted.backtest,
        spec=resolved,
        inputs=[table.input for table in dataset.inputs.values()],
        seed=spec.seed,
        package_version=VERSION,
    )


def _described(name: str, metric: Metric, summary: Summary, totals: TotalsSource | None) -> MetricInfo:
    counts_units = not metric.ratio and metric.aggregate in (None, "any")
    return MetricInfo(
        metric=name,
        role=metric.role,
        better=metric.better,
        margin=metric.margin,
        definition=_definition(metric, summary, totals),
        proportion=counts_units and summary.is_proportion,
        cap=summary.cap.limit if summary.cap else None,
        capped_units=summary.capped_units,
    )


def _definition(metric: Metric, summary: Summary, totals: TotalsSource | None) -> str:
    if totals:
        own = (
            f"Total of {quoted(metric.column)} as a share of"
            if metric.column
            else f"{quoted(metric.mean)}, averaged over"
        )
        parts = [f"{own} {quoted(metric.units or totals.units)}"]
    elif metric.ratio:
        parts = [f"Total of {quoted(metric.ratio[0])} over total of {quoted(metric.ratio[1])}"]
    elif metric.events:
        parts = [kind_of(metric).description.format(column=quoted(metric.column), log=quoted(metric.events))]
        if metric.aggregate == "count" and metric.column:
            parts.append(f"with a value in {quoted(metric.column)}")
    else:
        parts = [f"The column {quoted(metric.column)}"]
    if metric.where:
        parts.append(f"where {metric.where}")
    if metric.window or metric.delay:
        side = "before" if metric.delay and metric.delay.days < 0 else "after"
        start = f"{duration_text(abs(metric.delay))} {side} exposure" if metric.delay else "exposure"
        parts.append(f"for {duration_text(metric.window)} from {start}" if metric.window else f"from {start}")
    if metric.missing or metric.aggregate in ("mean", "max"):
        parts.append(f"units with no value {'left out' if metric.drops_missing else 'counted as zero'}")
    if summary.cap is not None:
        parts.append(f"capped {'from below ' * summary.cap.is_floor}at {exact(summary.cap.limit)}")
    return f"{', '.join(parts)}."
