"""Dilutes the effect on activated units (triggered analysis) to the effect on all exposed units."""

from dataclasses import replace

from liftsift.results.breakdowns import Overall
from liftsift.spec import Spec
from liftsift.stats.estimation.delta_method import standard_error
from liftsift.stats.estimation.treatment_effects import Columns, estimate_arm_mean
from liftsift.stats.testing.fisher_exact import FisherExactTest
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.estimate.choose_test import ComparisonTest, HypothesisTestChooser
from liftsift.tasks.estimate.effect_rows import FittedEffect


def estimate_diluted_effect(spec: Spec, aggregates: Aggregates, headline: FittedEffect) -> Overall:
    """Return the effect on all exposed units: the effect on activated units times the activation rate.

    The standard error includes the activation rate's. The lift is relative to the mean of all exposed control units.
    """
    row, arm = headline.row, headline.arm
    moments = aggregates.metrics[row.metric]
    arms, layout = moments.reweighted_for(arm), moments.layout
    if row.metric in layout.exposed:
        value_column, activated_column = layout.exposed[row.metric]
    else:
        value_column = activated_column = layout.column_of_all_units(row.metric)
    n_control, n_treatment = arms[0].count(activated_column), arms[arm].count(activated_column)
    result = Overall(metric=row.metric, variant=row.variant, n_control=n_control, n_treatment=n_treatment)
    if row.metric not in layout.exposed:
        reason = "The effect on all exposed units is computed only for a metric that is a mean over all units."
        return result.model_copy(update={"reason": reason})
    if not (headline.test and n_control and n_treatment):
        return result.model_copy(update={"reason": row.reason})

    n = n_control + n_treatment
    control_rate, treatment_rate = (
        estimate_arm_mean(arms, index, Columns(activated_column)).estimate for index in (0, arm)
    )
    activation_rate = control_rate.times(n_control / n) + treatment_rate.times(n_treatment / n)
    control = estimate_arm_mean(arms, 0, Columns(value_column)).estimate
    effect = headline.test.comparison.effect * activation_rate
    # With no variance weights, the tested difference is the effect, and the lift's baseline is the control mean.
    comparison = replace(headline.test.comparison, control=control, effect=effect, difference=effect, baseline=control)
    fields = {
        "activated": activation_rate.value,
        "mean_control": control.value,
        "mean_treatment": control.value + effect.value,
        "effect": effect.value,
    }
    if comparison.lift:
        fields["lift"] = comparison.lift.value

    se = standard_error(arms, effect)
    if headline.test.inference.name == FisherExactTest.name or not se:
        reason = "Too few units have a non-zero value to give a confidence interval for all exposed units."
        return result.model_copy(update={**fields, "reason": reason})
    chooser = HypothesisTestChooser(spec, aggregates, arms, row.metric, arm)
    inference = chooser.t_test(comparison, layout.metrics[row.metric].plain.outcome)
    intervals = ComparisonTest(comparison, inference, headline.test.boundary).interval_fields(spec.fdr.alpha)
    return result.model_copy(update={**fields, **intervals, "se": se, "p_value": inference.p_value})
