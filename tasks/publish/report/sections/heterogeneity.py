"""Who was affected, in plain words, and the layout of its forest plots."""

from dataclasses import dataclass
from itertools import groupby

from liftsift.formatting import format_percent, join_names, pluralize
from liftsift.results import Effect, MetricInfo, Results
from liftsift.results.heterogeneity import Factor, Slope, Subgroup
from liftsift.tasks.decide.metric_status import orient_to_better
from liftsift.tasks.explore.factor_encoding import NUMERIC_TERM_LABEL
from liftsift.tasks.publish.report.charts.geometry import Bar, Span
from liftsift.tasks.publish.report.group_rows import by_comparison
from liftsift.tasks.publish.report.sections.scorecard import (
    NOTHING,
    ROLES,
    Tone,
    difference,
    effect_interval,
    lift_interval,
)

MOST_SENTENCES = 6
# A deviation in the effect whose lift is this consistent with the overall lift is put down to the baseline.
SAME_LIFT = 0.2


@dataclass(frozen=True)
class PlotRow:
    subgroup: Subgroup
    change: str
    interval: str
    tone: Tone
    bar: Bar | None


@dataclass(frozen=True, eq=False)
class Story:
    """One metric in one variant. `zero` and `overall` are places on the plot, as percentages of its width."""

    metric: MetricInfo
    variant: str
    sentences: list[str]
    rows: list[PlotRow]
    zero: float
    overall: float | None
    factors: list[Factor]
    slopes: dict[str, list[str]]


def stories(results: Results) -> list[Story]:
    """Every metric and variant, whether or not anything was found."""
    if not results.subgroups and not results.factors:
        return []
    subgroups, factors = by_comparison(results.subgroups), by_comparison(results.factors)
    slopes, effects = by_comparison(results.slopes), by_comparison(results.effects)
    return [
        _story(metric, each.variant, subgroups[key], factors[key], slopes[key], effects[key])
        for metric in sorted(results.metrics, key=lambda metric: ROLES.index(metric.role))
        for each in results.decisions
        if (key := (metric.metric, each.variant))
    ]


def _story(
    metric: MetricInfo,
    variant: str,
    subgroups: list[Subgroup],
    factors: list[Factor],
    slopes: list[Slope],
    effects: list[Effect],
) -> Story:
    relative = any(row.scale == "relative" for row in subgroups)
    estimators = {row.estimator for row in subgroups}
    whole = next((row for row in effects if row.estimator in estimators), None)
    overall = (whole.lift if relative else whole.effect) if whole else None
    ends = [_ends(row) for row in subgroups]
    span = Span.around([end for end in ends if end], [overall or 0])
    rows = [
        PlotRow(
            subgroup=row,
            change=_size(row.lift if relative else row.effect, metric, relative),
            interval=lift_interval(row.lift_low, row.lift_high)
            if relative
            else effect_interval(row.ci_low, row.ci_high, metric),
            tone=_tone(end, metric) if row.heterogeneous and end else "neutral",
            bar=span.bar(*end) if end else None,
        )
        for row, end in zip(subgroups, ends, strict=True)
    ]
    return Story(
        metric=metric,
        variant=variant,
        sentences=[*_on_subgroups(subgroups, metric, overall or 0), *_on_factors(factors, slopes, metric)],
        rows=rows,
        zero=span.place(0),
        overall=None if overall is None else span.place(overall),
        factors=factors,
        slopes={name: [_slope(each, metric) for each in own] for name, own in groupby(slopes, lambda s: s.factor)},
    )


def _ends(row: Subgroup) -> tuple[float, float, float] | None:
    relative = row.scale == "relative"
    low, point, high = (row.lift_low, row.lift, row.lift_high) if relative else (row.ci_low, row.effect, row.ci_high)
    return None if low is None or point is None or high is None else (low, point, high)


def _tone(ends: tuple[float, float, float], metric: MetricInfo) -> Tone:
    """By the subgroup's own change. To be harmed less than the rest is not good."""
    low, point, high = ends
    return "neutral" if low <= 0 <= high else "good" if orient_to_better(point, metric.better) > 0 else "bad"


def _size(value: float | None, metric: MetricInfo, relative: bool) -> str:
    return NOTHING if value is None else format_percent(value, signed=True) if relative else difference(value, metric)


def _on_subgroups(subgroups: list[Subgroup], metric: MetricInfo, overall: float) -> list[str]:
    """The clearest first. A segment of two levels makes one finding, not two."""
    sentences, told = [], set()
    for row in sorted((row for row in subgroups if row.heterogeneous), key=lambda row: row.p_value or 0):
        levels = [each for each in subgroups if each.segment == row.segment]
        if len(levels) != 2 or any(each.deviation is None for each in levels):
            sentences.append(_sentence(row, None, metric, overall))
        elif row.segment not in told:
            told.add(row.segment)
            weaker, stronger = sorted(levels, key=lambda each: (each.deviation or 0) * (overall or 1))
            sentences.append(_sentence(stronger, weaker, metric, overall))
    more = len(sentences) - MOST_SENTENCES
    return [*sentences[:MOST_SENTENCES], *[f"The plot marks {pluralize(more, 'more subgroup')}."] * (more > 0)]


def _sentence(row: Subgroup, other: Subgroup | None, metric: MetricInfo, overall: float) -> str:
    relative = row.scale == "relative"
    own = (row.lift if relative else row.effect) or 0
    low, _, high = _ends(row) or (0, 0, 0)
    if own * overall < 0 and not low <= 0 <= high:
        how = "moved the other way"
    else:
        how = "responded more" if (row.deviation or 0) * (overall or own) > 0 else "responded less"
    against = f"{_size(overall, metric, relative)} overall"
    if other:
        against = f"{_size(other.lift if relative else other.effect, metric, relative)} where it is {other.level}"
    sentence = f"Units whose {row.segment} is {row.level} {how}: {_size(own, metric, relative)}, against {against}."
    if not relative and all((each.lift_p_value or 0) > SAME_LIFT for each in (row, other or row)):
        return f"{sentence} Their baseline may explain that: as a lift, it is not clearly different."
    return sentence


def _on_factors(factors: list[Factor], slopes: list[Slope], metric: MetricInfo) -> list[str]:
    names = []
    for row in (row for row in factors if row.selected):
        own = [slope for slope in slopes if slope.factor == row.factor]
        single = len(own) == 1 and own[0].term == NUMERIC_TERM_LABEL
        names.append(
            f"{row.factor} ({difference(own[0].slope, metric)} {NUMERIC_TERM_LABEL})" if single else row.factor
        )
    others = ", with the other factors held fixed" if len(factors) > 1 else ""
    return [f"The effect changes with {join_names(names, most=10)}{others}."] if names else []


def _slope(row: Slope, metric: MetricInfo) -> str:
    return f"{row.term}: {difference(row.slope, metric)} ± {difference(row.sd, metric).lstrip('+')}"
