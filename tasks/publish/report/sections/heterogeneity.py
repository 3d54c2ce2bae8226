"""Describe how the effect differs between subgroups and with factors, and lay out the subgroups' forest plots."""

from dataclasses import dataclass
from itertools import groupby

from liftsift.formatting import join_names, pluralize
from liftsift.results import Effect, MetricInfo, Results
from liftsift.results.heterogeneity import Factor, Slope, Subgroup
from liftsift.tasks.decide.metric_status import orient_to_better
from liftsift.tasks.explore.factor_encoding import NUMERIC_TERM_LABEL
from liftsift.tasks.publish.report.charts.geometry import Interval, IntervalBar, Scale, interval_of
from liftsift.tasks.publish.report.group_rows import by_comparison
from liftsift.tasks.publish.report.sections.scorecard import (
    Tone,
    format_effect,
    format_effect_interval,
    format_lift,
    format_lift_interval,
    sort_by_role,
)

MAX_SUBGROUP_FINDINGS = 6
# Above this p-value a subgroup's lift is like the overall lift, so its baseline may explain its different effect.
SAME_LIFT_P_VALUE = 0.2


@dataclass(frozen=True)
class SubgroupLine:
    subgroup: Subgroup
    change: str
    interval: str
    tone: Tone
    bar: IntervalBar | None


@dataclass(frozen=True, eq=False)
class HeterogeneityView:
    """The subgroups and factors of one metric in one variant."""

    metric: MetricInfo
    variant: str
    findings: list[str]
    """A sentence for each significant difference."""
    rows: list[SubgroupLine]
    zero: float
    overall: float | None
    """This and `zero` are positions on the plot, as percentages of its width."""
    ticks: dict[float, str]
    """The labels of the plot's axis, which all of the metric's variants share."""
    other_estimator: str | None
    """The subgroups' estimator, if that is not the scorecard's."""
    factors: list[Factor]
    slopes: dict[str, list[tuple[str, str]]]
    """Each factor's terms, such as "slow against fast", with their formatted slopes."""


def heterogeneity_views(results: Results) -> list[HeterogeneityView]:
    """Return a view for every metric and variant, even those with no findings, if any subgroup or factor is given."""
    if not results.subgroups and not results.factors:
        return []
    subgroups, factors = by_comparison(results.subgroups), by_comparison(results.factors)
    slopes, effects = by_comparison(results.slopes), by_comparison(results.effects)
    views, withheld = [], results.withheld_variants
    for metric in sort_by_role(results.metrics):
        keys = [(metric.metric, decision.variant) for decision in results.decisions]
        all_rows = [row for key in keys for row in subgroups[key]]
        relative = any(row.scale == "relative" for row in all_rows)
        overalls = [_find_overall(subgroups[key], effects[key], relative) for key in keys]
        scale = Scale.around([*filter(None, map(_interval, all_rows))], [overall.value or 0 for overall in overalls])
        for key, overall in zip(keys, overalls, strict=True):
            findings = _subgroup_findings(subgroups[key], metric, overall)
            view = HeterogeneityView(
                metric=metric,
                variant=key[1],
                findings=[*findings, *_factor_findings(factors[key], slopes[key], metric)],
                rows=[_build_line(row, metric, scale, is_withheld=key[1] in withheld) for row in subgroups[key]],
                zero=scale.zero,
                overall=None if overall.value is None else scale.position(overall.value),
                ticks=scale.ticks(None if relative else metric),
                other_estimator=overall.other_estimator,
                factors=factors[key],
                slopes={
                    factor: [(slope.term, _format_slope(slope, metric)) for slope in factor_slopes]
                    for factor, factor_slopes in groupby(slopes[key], lambda slope: slope.factor)
                },
            )
            views.append(view)
    return views


@dataclass(frozen=True)
class _Overall:
    """The change over all units, by the subgroups' estimator. It `has_direction` if its interval excludes zero."""

    value: float | None = None
    has_direction: bool = False
    other_estimator: str | None = None


def _find_overall(subgroups: list[Subgroup], effects: list[Effect], relative: bool) -> _Overall:
    estimators = {row.estimator for row in subgroups}
    for row in effects:
        if row.estimator in estimators:
            interval = interval_of(row, relative=relative)
            has_direction = bool(interval and not interval.includes_zero)
            return _Overall(_estimate(row, relative), has_direction, None if row.headline else row.estimator)
    return _Overall()


def _build_line(row: Subgroup, metric: MetricInfo, scale: Scale, *, is_withheld: bool) -> SubgroupLine:
    interval, relative = _interval(row), row.scale == "relative"
    if relative:
        bounds = format_lift_interval(row.lift_low, row.lift_high)
    else:
        bounds = format_effect_interval(row.ci_low, row.ci_high, metric)
    return SubgroupLine(
        subgroup=row,
        change=_format_estimate(_estimate(row, relative), metric, relative),
        interval=bounds,
        tone=_tone(interval, metric) if row.heterogeneous and interval and not is_withheld else "neutral",
        bar=scale.bar(interval) if interval else None,
    )


def _estimate(row: Subgroup | Effect, relative: bool) -> float | None:
    return row.lift if relative else row.effect


def _interval(row: Subgroup) -> Interval | None:
    return interval_of(row, relative=row.scale == "relative")


def _tone(interval: Interval, metric: MetricInfo) -> Tone:
    """Return the tone of a subgroup's own change, not of its deviation: to be harmed less than the rest is not good."""
    if interval.includes_zero:
        return "neutral"
    return "good" if orient_to_better(interval.point, metric.better) > 0 else "bad"


def _format_estimate(value: float | None, metric: MetricInfo, relative: bool) -> str:
    return format_lift(value) if relative else format_effect(value, metric)


def _subgroup_findings(subgroups: list[Subgroup], metric: MetricInfo, overall: _Overall) -> list[str]:
    """Return a sentence for each subgroup that differs, smallest p-value first. A two-level segment gets only one."""
    findings = []
    described_segments = set()
    for row in sorted((row for row in subgroups if row.heterogeneous), key=lambda row: row.p_value or 0):
        levels = [level for level in subgroups if level.segment == row.segment]
        if len(levels) != 2 or any(level.deviation is None for level in levels):
            findings.append(_describe_subgroup(row, None, metric, overall))
        elif row.segment not in described_segments:
            described_segments.add(row.segment)
            weaker, stronger = sorted(levels, key=lambda level: (level.deviation or 0) * (overall.value or 1))
            findings.append(_describe_subgroup(stronger, weaker, metric, overall))
    unlisted = len(findings) - MAX_SUBGROUP_FINDINGS
    if unlisted > 0:
        return [*findings[:MAX_SUBGROUP_FINDINGS], f"The report's plot marks {pluralize(unlisted, 'more subgroup')}."]
    return findings


def _describe_subgroup(row: Subgroup, other: Subgroup | None, metric: MetricInfo, overall: _Overall) -> str:
    """Compare a subgroup with the `other` level of its segment, or with the overall effect if that is None."""
    relative = row.scale == "relative"
    estimate, interval, direction = _estimate(row, relative) or 0, _interval(row), overall.value or 0
    if not overall.has_direction:
        response = "responded differently"
    elif estimate * direction < 0 and interval and not interval.includes_zero:
        response = "moved the opposite way"
    else:
        response = "responded more" if (row.deviation or 0) * direction > 0 else "responded less"
    reference = f", unlike the other values of {row.segment}"
    if other:
        reference = (
            f", against {_format_estimate(_estimate(other, relative), metric, relative)} where it is {other.level}"
        )
    elif not overall.other_estimator:
        # By another estimator, the overall change would contradict the scorecard's.
        reference = f", against {_format_estimate(overall.value, metric, relative)} overall"
    change = _format_estimate(estimate, metric, relative)
    sentence = f"Units whose {row.segment} is {row.level} {response}: {change}{reference}."
    if not relative and all((level.lift_p_value or 0) > SAME_LIFT_P_VALUE for level in (row, other or row)):
        return f"{sentence} Their baseline may explain that: their percentage lift is not significantly different."
    return sentence


def _factor_findings(factors: list[Factor], slopes: list[Slope], metric: MetricInfo) -> list[str]:
    names = []
    for row in factors:
        if not row.selected:
            continue
        factor_slopes = [slope for slope in slopes if slope.factor == row.factor]
        if len(factor_slopes) == 1 and factor_slopes[0].term == NUMERIC_TERM_LABEL:
            names.append(f"{row.factor} ({format_effect(factor_slopes[0].slope, metric)} {NUMERIC_TERM_LABEL})")
        else:
            names.append(row.factor)
    if not names:
        return []
    condition = ", with the other factors held fixed" if len(factors) > 1 else ""
    return [f"The effect changes with {join_names(names, most=10)}{condition}."]


def _format_slope(row: Slope, metric: MetricInfo) -> str:
    return f"{format_effect(row.slope, metric)} ± {format_effect(row.sd, metric).lstrip('+')}"
