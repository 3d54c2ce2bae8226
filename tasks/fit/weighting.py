"""The check that a weighted estimate can be trusted: it should agree with the unweighted one."""

from liftsift.formats import percent, quoted
from liftsift.results import Check
from liftsift.stats.delta import satterthwaite, standard_error
from liftsift.stats.effects import NotEstimableError, compare
from liftsift.stats.inference import two_sided_p
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.fit.estimators import ESTIMATORS

DISAGREEMENT_LEVEL = 0.01


def weighting_check(aggregates: Aggregates) -> Check | None:
    weighted = [name for name, columns in aggregates.layout.metrics.items() if columns.strata]
    if not weighted:
        return None
    doubts = [_doubt(aggregates, name, arm) for name in weighted for arm in range(1, len(aggregates.variants))]
    sentences = list(dict.fromkeys(doubt for doubt in doubts if doubt))
    message = " ".join(sentences) or "Weighted and unweighted lifts agree within chance."
    return Check(name="weighting", status="warn" if sentences else "pass", count=len(sentences), message=message)


def _doubt(aggregates: Aggregates, name: str, arm: int) -> str | None:
    arms, columns = aggregates.arms, aggregates.layout.metrics[name]
    overall = columns.adjusted or columns.plain
    try:
        weighted = ESTIMATORS["weighted"].compare(arms, arm, overall, columns)
    except NotEstimableError as error:
        return f"{quoted(name)} falls back to an unweighted estimate. {error}"
    unweighted = compare(arms, arm, overall)
    if weighted.lift is None or unweighted.lift is None:
        return None
    gap = weighted.lift - unweighted.lift
    se = standard_error(arms, gap)
    if not se or two_sided_p(gap.value / se, satterthwaite(arms, gap, weighted.dof)) >= DISAGREEMENT_LEVEL:
        return None
    return (
        f"For {quoted(name)} in {quoted(aggregates.variants[arm])}, the weighted lift, "
        f"{percent(weighted.lift.value, signed=True)}, differs from the unweighted, "
        f"{percent(unweighted.lift.value, signed=True)}, beyond chance. "
        "Light and heavy users respond differently, so go by `estimator: adjusted` for the total."
    )
