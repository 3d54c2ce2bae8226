"""A metric's definition, in words."""

import re
from collections.abc import Iterator

from liftsift.formatting import format_exact, quote
from liftsift.spec import Metric, Spec
from liftsift.spec.metrics import AGGREGATES_NEEDING_EVENTS
from liftsift.spec.parsing.field_types import format_duration
from liftsift.tasks.aggregate.metrics.aggregate_kinds import kind_of
from liftsift.tasks.aggregate.metrics.capped_outcomes import Outcomes

NOUNS = "user|customer|visitor|member|player|account|device|session|student|subscriber|patient|shopper|buyer|seller"


def noun(spec: Spec) -> str:
    """What one unit is called."""
    named = re.match(NOUNS, (spec.totals.units if spec.totals else spec.units.id or "").lower())
    return spec.units.noun or (named[0] if named else "unit")


def definition(spec: Spec, name: str, outcomes: Outcomes) -> str:
    metric, onset = spec.metrics[name], "activation" if spec.activation else "exposure"
    parts = list(_subject(spec, metric))
    if metric.window or metric.delay:
        side = "before" if metric.delay and metric.delay.days < 0 else "after"
        start = f"{format_duration(abs(metric.delay))} {side} {onset}" if metric.delay else onset
        parts.append(f"for {format_duration(metric.window)} from {start}" if metric.window else f"from {start}")
    if metric.missing or metric.aggregate in AGGREGATES_NEEDING_EVENTS:
        parts.append(f"units with no value {'left out' if metric.drops_missing else 'counted as zero'}")
    for cap in filter(None, (outcomes.floors.get(name), outcomes.caps.get(name))):
        parts.append(f"capped {'from below ' * cap.is_floor}at {format_exact(cap.limit)}")
    text = f"{', '.join(parts)}."
    if metric.at_least is not None:
        return f"Share of units with at least {format_exact(metric.at_least)} as their value of: {text}"
    if metric.quantile:
        which = "Median" if metric.quantile == 0.5 else f"Percentile {format_exact(100 * metric.quantile)}"
        return f"{which} of {text}" if metric.has_denominator else f"{which} of the units' values of: {text}"
    return text


def _subject(spec: Spec, metric: Metric) -> Iterator[str]:
    if metric.funnel:
        steps = (quote(step.events) + f" where {step.where}" * bool(step.where) for step in metric.steps)
        yield f"Share of units with an event in {', then in '.join(steps)}"
        return
    if spec.totals:
        share, mean = f"Total of {quote(metric.column)} as a share of", f"{quote(metric.mean)}, averaged over"
        yield f"{share if metric.column else mean} {quote(metric.units or spec.totals.units)}"
    elif metric.ratio:
        yield f"Total of {quote(metric.ratio[0])} over total of {quote(metric.ratio[1])}"
    elif metric.events:
        yield kind_of(metric).description.format(column=quote(metric.column), log=quote(metric.events))
        if metric.aggregate == "count" and metric.column:
            yield f"with a value in {quote(metric.column)}"
    else:
        yield f"The column {quote(metric.column)}"
    if metric.where:
        yield f"where {metric.where}"
