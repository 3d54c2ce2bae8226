"""Describe in words what a metric measures."""

import re
from collections.abc import Iterator

from liftsift.formatting import format_exact, quote
from liftsift.spec import Metric, Spec
from liftsift.spec.parsing.field_types import describe_duration
from liftsift.tasks.aggregate.outcomes import Outcomes

UNIT_NOUNS = (
    "user|customer|visitor|member|player|account|device|session|student|subscriber|patient|shopper|buyer|seller"
)


def unit_noun(spec: Spec) -> str:
    """Return what a randomised unit is called: the spec's `noun`, a guess from the id column's name, or "unit"."""
    column = spec.totals.units if spec.totals else spec.units.id or ""
    match = re.match(UNIT_NOUNS, column.lower())
    return spec.units.noun or (match[0] if match else "unit")


def describe_metric(spec: Spec, name: str, outcomes: Outcomes) -> str:
    """Return a sentence on a metric's source, filter, conversion window, missing values and capping."""
    metric = spec.metrics[name]
    clauses = list(_source_clauses(spec, metric))
    if metric.window or metric.delay:
        clauses.append(_window_clause(spec, metric))
    if metric.missing or metric.needs_events:
        clauses.append(f"units with no value {'left out' if metric.drops_missing else 'counted as zero'}")
    for cap in filter(None, (outcomes.floors.get(name), outcomes.caps.get(name))):
        verb = "capped from below" if cap.is_floor else "capped"
        clauses.append(f"{verb} at {format_exact(cap.limit)}")
    text = f"{', '.join(clauses)}."
    if metric.at_least is not None:
        return f"Proportion of units whose value is at least {format_exact(metric.at_least)}. A unit's value is: {text}"
    if metric.quantile:
        statistic = "Median" if metric.quantile == 0.5 else f"Percentile {format_exact(100 * metric.quantile)}"
        if metric.has_denominator:
            return f"{statistic} of {text}"
        return f"{statistic} of the units' values. A unit's value is: {text}"
    return text


def _window_clause(spec: Spec, metric: Metric) -> str:
    start = "activation" if spec.activation else "exposure"
    if metric.delay:
        side = "before" if metric.delay.days < 0 else "after"
        start = f"{describe_duration(abs(metric.delay))} {side} {start}"
    return f"for {describe_duration(metric.window)} from {start}" if metric.window else f"from {start}"


def _source_clauses(spec: Spec, metric: Metric) -> Iterator[str]:
    if metric.funnel:
        steps = [
            f"{quote(step.events)} where {step.where}" if step.where else quote(step.events) for step in metric.steps
        ]
        yield f"Proportion of units with an event in {', then in '.join(steps)}"
        return
    if spec.totals:
        units = quote(metric.units or spec.totals.units)
        if metric.column:
            yield f"Total of {quote(metric.column)} as a proportion of {units}"
        else:
            yield f"{quote(metric.mean)}, averaged over {units}"
    elif metric.ratio:
        yield f"Total of {quote(metric.ratio[0])} over total of {quote(metric.ratio[1])}"
    elif metric.aggregator:
        yield metric.aggregator.description.format(column=quote(metric.column), log=quote(metric.events))
        if metric.aggregator.column == "optional" and metric.column:
            yield f"with a value in {quote(metric.column)}"
    else:
        yield f"The column {quote(metric.column)}"
    if metric.where:
        yield f"where {metric.where}"
