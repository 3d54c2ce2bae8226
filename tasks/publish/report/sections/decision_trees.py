"""Gather what the report shows of each forest: its tree, split probabilities and group effects."""

from dataclasses import dataclass

from liftsift.results import MetricInfo, Results
from liftsift.results.heterogeneity import ForestInfo, GroupEffect, TreeNode

MAX_FACTORS = 12


@dataclass(frozen=True)
class ForestView:
    """The forest of one metric in one variant."""

    info: ForestInfo
    metric: MetricInfo
    nodes: dict[int, TreeNode]
    """By number. The root is 1, and the children of n are 2n and 2n + 1."""
    confirmed_factors: list[str]
    split_probabilities: dict[str, list[float]]
    """By depth, for the factors that the trees split on most often."""
    groups: list[GroupEffect]


def forest_views(results: Results) -> list[ForestView]:
    return [_build_view(results, info) for info in results.forests]


def _build_view(results: Results, info: ForestInfo) -> ForestView:
    key = (info.metric, info.variant)
    probabilities: dict[str, list[float]] = {}
    for row in results.split_probabilities:
        if (row.metric, row.variant) == key:
            probabilities.setdefault(row.factor, []).append(row.probability)
    likeliest = sorted(probabilities, key=lambda factor: probabilities[factor], reverse=True)[:MAX_FACTORS]
    nodes = {row.node: row for row in results.tree if (row.metric, row.variant) == key}
    return ForestView(
        info=info,
        metric=next(metric for metric in results.metrics if metric.metric == info.metric),
        nodes=nodes,
        confirmed_factors=list(dict.fromkeys(str(node.factor) for node in nodes.values() if node.confirmed)),
        split_probabilities={factor: probabilities[factor] for factor in likeliest},
        groups=[row for row in results.group_effects if (row.metric, row.variant) == key and row.factor in likeliest],
    )
