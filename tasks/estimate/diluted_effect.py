"""An effect on the units that activated, spread over all that were exposed."""

from dataclasses import replace
from functools import reduce
from operator import add

from liftsift.results.breakdowns import Overall
from liftsift.spec import Spec
from liftsift.stats.estimation.delta_method import standard_error
from liftsift.stats.estimation.treatment_effects import Columns, level
from liftsift.stats.testing.fisher_exact import Exact
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.estimate.choose_test import Test, Tester
from liftsift.tasks.estimate.effect_rows import Fitted


def overall(spec: Spec, aggregates: Aggregates, headline: Fitted) -> Overall:
    """The effect times the activated share. Its error counts that share's too, and the lift's control's whole mean."""
    row, arm, summarised = headline.row, headline.arm, aggregates.metrics[headline.row.metric]
    arms, layout = summarised.against(arm), summarised.layout
    value, flag = layout.exposed.get(row.metric, (layout.of_everyone(row.metric),) * 2)
    sizes = {0: arms[0].count(flag), arm: arms[arm].count(flag)}
    known = Overall(metric=row.metric, variant=row.variant, n_control=sizes[0], n_treatment=sizes[arm])
    if row.metric not in layout.exposed:
        return known.model_copy(update={"reason": "Only a mean over all units can be spread over them."})
    if not (headline.test and all(sizes.values())):
        return known.model_copy(update={"reason": row.reason})
    parts = (
        level(arms, each, Columns(flag)).estimate.times(size / sum(sizes.values())) for each, size in sizes.items()
    )
    share, control = reduce(add, parts), level(arms, 0, Columns(value)).estimate
    effect = headline.test.comparison.effect * share
    comparison = replace(headline.test.comparison, control=control, effect=effect, difference=effect, baseline=control)
    fields = {"activated": share.value, "mean_control": control.value, "mean_treatment": control.value + effect.value}
    fields |= {"effect": effect.value, **({"lift": comparison.lift.value} if comparison.lift else {})}
    if headline.test.inference.name == Exact.name or not (se := standard_error(arms, effect)):
        return known.model_copy(update={**fields, "reason": "Too few units have any for an interval over all."})
    inference = Tester(spec, aggregates, arms, row.metric, arm).normal(
        comparison, layout.metrics[row.metric].plain.outcome
    )
    bounds = Test(comparison, inference, headline.test.progress).bounds(spec.fdr.alpha)
    return known.model_copy(update={**fields, **bounds, "se": se, "p_value": inference.p_value})
