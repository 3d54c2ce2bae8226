"""Say which of several treatments is best, or which cannot be told apart."""

from liftsift.formatting import join_names
from liftsift.results import Results
from liftsift.tasks.decide.metric_status import classify_movement


def describe_ranking(results: Results) -> str | None:
    """Return a sentence or two on the treatments' ranks, or None if they have none or all are ruled out."""
    leaders = [decision for decision in results.decisions if decision.rank in ("best", "contender")]
    if all(decision.verdict == "do_not_ship" for decision in leaders):
        return None
    metric = next(metric for metric in results.metrics if metric.role == "primary")
    names = [decision.variant for decision in leaders]
    winners = [
        row.variant
        for row in results.effects
        if row.headline and row.metric == metric.metric and row.variant in names and classify_movement(row) == "better"
    ]
    so_far = " so far" if results.look == "interim" else ""
    rejected = [
        decision.variant
        for decision in results.decisions
        if decision.rank == "beaten" and decision.verdict == "do_not_ship"
    ]
    scope = f", leaving aside {join_names(rejected)}, which should not ship" if rejected else ""
    if len(names) > 1:
        finding = f"{join_names(names)} cannot be told apart on {metric.title}{so_far}{scope}"
    elif len(rejected) == len(results.decisions) - 1:
        comparison = _compare_with_control(names, winners)
        return f"{names[0]} is best{so_far}; {comparison}, and {join_names(rejected)} should not ship."
    elif leaders[0].rank == "best":
        finding = f"{names[0]} is best on {metric.title}{so_far}{scope}"
    else:
        finding = f"{names[0]} leads on {metric.title}{so_far}, but not significantly against every other variant"
    return f"{finding}; {_compare_with_control(names, winners)}."


def _compare_with_control(leaders: list[str], winners: list[str]) -> str:
    if len(leaders) == 1:
        return "it beats control" if winners else "it is not significantly better than control"
    if winners == leaders:
        return "both beat control" if len(leaders) == 2 else "all beat control"
    if winners:
        return f"only {join_names(winners)} {'beats' if len(winners) == 1 else 'beat'} control"
    return f"{'neither' if len(leaders) == 2 else 'none'} is significantly better than control"
