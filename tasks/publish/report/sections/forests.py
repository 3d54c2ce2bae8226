"""The forests as the report shows them."""

from dataclasses import dataclass

from liftsift.results import MetricInfo, Results
from liftsift.results.heterogeneity import ForestInfo, GroupEffect, TreeNode

MOST_FACTORS = 12


@dataclass(frozen=True)
class Grove:
    """`chances` has each factor's split probabilities by depth, for the likeliest factors."""

    info: ForestInfo
    metric: MetricInfo
    nodes: dict[int, TreeNode]
    confirmed: list[str]
    chances: dict[str, list[float]]
    groups: list[GroupEffect]


def groves(results: Results) -> list[Grove]:
    return [_grove(results, info) for info in results.forests]


def _grove(results: Results, info: ForestInfo) -> Grove:
    key, chances = (info.metric, info.variant), dict[str, list[float]]()
    for row in results.split_probabilities:
        if (row.metric, row.variant) == key:
            chances.setdefault(row.factor, []).append(row.probability)
    likeliest = dict(sorted(chances.items(), key=lambda item: item[1], reverse=True)[:MOST_FACTORS])
    nodes = {row.node: row for row in results.tree if (row.metric, row.variant) == key}
    return Grove(
        info=info,
        metric=next(metric for metric in results.metrics if metric.metric == info.metric),
        nodes=nodes,
        confirmed=list(dict.fromkeys(str(node.factor) for node in nodes.values() if node.confirmed)),
        chances=likeliest,
        groups=[row for row in results.group_effects if (row.metric, row.variant) == key and row.factor in likeliest],
    )
