"""Builds the rows of the `effects` table, with a `reason` wherever a number cannot be estimated."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from liftsift.results import Effect
from liftsift.spec import Spec
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import standard_error
from liftsift.stats.estimation.treatment_effects import Columns, Comparison, NotEstimableError, estimate_arm_mean
from liftsift.stats.testing.sequential import Boundary, MixtureBoundary, e_value
from liftsift.tasks.aggregate import Aggregates, ArmMoments
from liftsift.tasks.estimate.bootstrap import bootstrap_estimates
from liftsift.tasks.estimate.choose_test import ComparisonTest, HypothesisTestChooser
from liftsift.tasks.estimate.estimators import ESTIMATORS

Fields = dict[str, float | str]

# Significance levels for the gap between the weighted and the unweighted estimate. Switching to the unweighted one is
# a second chance of a false positive, so it takes stronger evidence than a warning does.
DISAGREEMENT_WARNING_ALPHA, DISAGREEMENT_SWITCH_ALPHA = 0.01, 0.001


@dataclass(frozen=True)
class FittedEffect:
    """A row of the `effects` table with the test behind it, or None if it could not be tested.

    For a weighted estimate, `disagreement_p` is the p-value of its gap from the unweighted estimate.
    """

    row: Effect
    arm: int
    test: ComparisonTest | None
    disagreement_p: float | None = None

    def as_headline(self) -> "FittedEffect":
        return replace(self, row=self.row.model_copy(update={"headline": True}))


@dataclass(frozen=True)
class EffectFitter:
    """Estimates effects from `moments`, which are the experiment's own, an earlier day's, or a random split's.

    Tests use a group-sequential `boundary` if one is given, and otherwise the always-valid one if they are `interim`.
    """

    spec: Spec
    aggregates: Aggregates
    moments: ArmMoments
    interim: bool
    boundary: Boundary | None = None

    def estimate_all(self, metric: str, arm: int) -> list[FittedEffect]:
        """Estimate a metric's effect with every estimator that applies, and mark one estimate as the headline.

        The headline is the estimator that the spec asks for or, if that gives no test, the next simpler one that does.
        """
        columns, requested = self.moments.layout.metrics[metric], self.spec.estimator(metric)
        names = [name for name, estimator in ESTIMATORS.items() if estimator.mean_columns(columns) or name == requested]
        estimates = {name: self.estimate(metric, arm, name) for name in names}
        if "weighted" in estimates:
            unweighted = self.spec.unweighted_estimator(metric)
            estimates["weighted"] = self._test_disagreement(metric, arm, estimates["weighted"], estimates[unweighted])
            if requested == "weighted" and self._rejects_weighting(metric, estimates["weighted"]):
                requested = unweighted
        candidates = [estimates[name] for name in reversed(names[: names.index(requested) + 1])]
        tested = [candidate for candidate in candidates if candidate.test]
        estimated = [candidate for candidate in candidates if candidate.row.effect is not None]
        headline = (tested or estimated or [estimates["plain"]])[0]
        return [estimate.as_headline() if estimate is headline else estimate for estimate in estimates.values()]

    def estimate(self, metric: str, arm: int, estimator: str, shift: float = 0.0) -> FittedEffect:
        """Estimate and test a metric's effect with one estimator, as if the difference were larger by `shift`."""
        metric_columns, arms = self.moments.layout.metrics[metric], self.moments.reweighted_for(arm)
        columns = ESTIMATORS[estimator].mean_columns(metric_columns) or metric_columns.plain
        n_control, n_treatment = arms[0].count(columns.outcome), arms[arm].count(columns.outcome)
        fields: Fields = {"n_control": n_control, "n_treatment": n_treatment}
        test = None
        try:
            comparison = self._compare(metric, arms, arm, estimator, shift)
            fields |= _point_estimate_fields(comparison)
            chooser = HypothesisTestChooser(self.spec, self.aggregates, arms, metric, arm)
            boundary = self.boundary or (self._always_valid_boundary(columns) if self.interim else None)
            shapes = None if boundary or estimator == "weighted" else self.moments.shapes.get(columns)
            allow_exact = estimator == "plain" and not shift
            inference = chooser.choose(comparison, columns, allow_exact=allow_exact, shapes=shapes)
            test = ComparisonTest(comparison, inference, boundary)
            fields |= self._p_value_fields(metric, test) | self._uncertainty_fields(arms, test)
        except NotEstimableError as error:
            fields["reason"] = self._explain_missing_units(metric, arm, n_control + n_treatment) or str(error)
            for field, index in (("mean_control", 0), ("mean_treatment", arm)):
                with suppress(NotEstimableError):
                    fields.setdefault(field, estimate_arm_mean(arms, index, columns).estimate.value)
        labels = {"metric": metric, "variant": self.aggregates.variants[arm], "estimator": estimator}
        return FittedEffect(Effect.model_validate({**labels, "headline": False, **fields}), arm, test)

    def _compare(self, metric: str, arms: Sequence[Moments], arm: int, estimator: str, shift: float) -> Comparison:
        """Compare an arm with control, using bootstrap standard errors if the metric has resamples."""
        metric_columns = self.moments.layout.metrics[metric]
        columns = ESTIMATORS[estimator].mean_columns(metric_columns)
        if columns is None:
            weighting = self.aggregates.estimator_inputs[metric].weighting
            raise NotEstimableError(
                weighting.skip_reason if weighting else "This estimator does not apply to the metric."
            )
        comparison = ESTIMATORS[estimator].compare(arms, arm, columns, metric_columns).shifted(shift)
        # The resamples are of the experiment's own data, and say nothing of an earlier day or a random split.
        if self.moments is self.aggregates.metrics.get(metric):
            draws = bootstrap_estimates(self.aggregates, metric, arm, estimator)
            if draws is not None:
                comparison = comparison.with_bootstrap_errors(arms, draws.std(axis=1, ddof=1))
        return comparison.widened() if self.spec.safeguards.small_strata else comparison

    def _always_valid_boundary(self, columns: Columns) -> Boundary:
        units = sum(moments.count(columns.outcome) for moments in self.moments.arms)
        return MixtureBoundary(units / self.spec.planned_units)

    def _test_disagreement(
        self, metric: str, arm: int, weighted: FittedEffect, unweighted: FittedEffect
    ) -> FittedEffect:
        """Return the weighted estimate with `disagreement_p` set. The test allows for the two estimates' covariance."""
        if not (weighted.test and unweighted.test):
            return weighted
        arms = self.moments.reweighted_for(arm)
        gap = unweighted.test.comparison.effect - weighted.test.comparison.effect
        if not standard_error(arms, gap):
            return weighted
        chooser = HypothesisTestChooser(self.spec, self.aggregates, arms, metric, arm)
        comparison = replace(weighted.test.comparison, effect=gap, difference=gap)
        gap_test = chooser.t_test(comparison, self.moments.layout.metrics[metric].plain.outcome)
        return replace(weighted, disagreement_p=gap_test.p_value)

    def _rejects_weighting(self, metric: str, weighted: FittedEffect) -> bool:
        """Return whether the weighted estimate disagrees so clearly that the unweighted one must be the headline.

        The p-value is Bonferroni-corrected over the weighted comparisons of the metrics that have the same role.
        """
        if weighted.disagreement_p is None or "weighting" in self.spec.accept:
            return False
        role, treatments = self.spec.metrics[metric].role, len(self.moments.arms) - 1
        metric_count = sum(other.role == role and other.estimator == "weighted" for other in self.spec.metrics.values())
        return weighted.disagreement_p * metric_count * treatments < DISAGREEMENT_SWITCH_ALPHA

    def _p_value_fields(self, metric_name: str, test: ComparisonTest) -> Fields:
        inference, metric = test.inference, self.spec.metrics[metric_name]
        fields: Fields = {"test": inference.name, "p_value": inference.p_value}
        if self.spec.fdr.side == "one":
            fields["p_value"] = inference.one_sided_p(rise=metric.better == "higher")
        if metric.role == "guardrail" and self.spec.safeguards.guardrail_test:
            fields["harm_p_value"] = inference.one_sided_p(rise=metric.better == "lower")
        if test.boundary:
            fields["sequential_p_value"] = test.p_value
        if isinstance(test.boundary, MixtureBoundary):
            fields["e_value"] = e_value(inference.p_value, test.boundary.progress)
        return fields

    def _uncertainty_fields(self, arms: Sequence[Moments], test: ComparisonTest) -> Fields:
        """Return the confidence intervals, and the standard errors, which do not depend on the choice of test."""
        fields: Fields = dict(test.interval_fields(self.spec.fdr.alpha))
        if se := standard_error(arms, test.comparison.effect):
            fields["se"] = se
        if test.comparison.lift is None:
            return fields | {"reason": "The control mean is zero, so there is no relative lift."}
        lift_se = standard_error(arms, test.comparison.lift)
        if "lift_low" in fields:
            return fields | {"lift_se": lift_se} if lift_se else fields
        if not lift_se:
            return fields | {"reason": "The variant's values are all zero, so the lift has no confidence interval."}
        cause = "the control mean's standard error is too large beside the mean itself"
        return fields | {"reason": f"The lift has no confidence interval, because {cause}."}

    def _explain_missing_units(self, metric: str, arm: int, units: int) -> str | None:
        """Return why a comparison has no units to compare, if the phases or the conversion window account for it."""
        if self.moments.phases and not self.moments.phases.weights(arm).any():
            return "The variant and control never enrolled units in the same phase, so they cannot be compared."
        has_window = any(self.spec.metrics[part].window for part in self.spec.parts(metric))
        return "No unit's conversion window has closed yet." if has_window and not units else None


def _point_estimate_fields(comparison: Comparison) -> Fields:
    control, effect = comparison.control.value, comparison.effect.value
    fields: Fields = {"mean_control": control, "mean_treatment": control + effect, "effect": effect}
    if comparison.lift is not None:
        fields["lift"] = comparison.lift.value
    return fields
