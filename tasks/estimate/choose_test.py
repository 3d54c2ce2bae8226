"""Chooses a comparison's hypothesis test: Welch's, the pooled, saddlepoint or likelihood-ratio test, or Fisher's."""

from collections.abc import Sequence
from dataclasses import dataclass

from liftsift.spec import Spec
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.accumulators.range_and_skewness import Shape
from liftsift.stats.estimation.delta_method import standard_error
from liftsift.stats.estimation.treatment_effects import Columns, Comparison, NotEstimableError
from liftsift.stats.testing.confidence_intervals import HypothesisTest, WelchTest
from liftsift.stats.testing.fisher_exact import FisherExactTest
from liftsift.stats.testing.p_values import signed_z
from liftsift.stats.testing.saddlepoint import SaddlepointTest
from liftsift.stats.testing.sequential import Boundary
from liftsift.stats.testing.skewed_metrics import WelchAndPooledTest, adjust_test_for_skew
from liftsift.stats.testing.two_proportions import LikelihoodRatioTest
from liftsift.tasks.aggregate import Aggregates

# Below this many expected non-zero values of a rare metric, an arm with none at all is common, and Welch's test
# would take its variance of zero at face value.
MAX_RARE_PROPORTION, MIN_EXPECTED_EVENTS = 0.05, 5
# A quantile's standard error rests on the density near it, which needs this many values beyond the quantile.
MIN_VALUES_IN_TAIL = 10
# That density holds only about as far from the quantile as the span over which it was measured.
MAX_SPANS_FROM_QUANTILE = 1.0


@dataclass(frozen=True, eq=False)
class ComparisonTest:
    """A comparison with its hypothesis test. A sequential test also has a `boundary`."""

    comparison: Comparison
    inference: HypothesisTest
    boundary: Boundary | None

    @property
    def p_value(self) -> float:
        """The two-sided p-value that decides: the sequential one if there is a boundary."""
        return self.boundary.adjust(self.inference.p_value) if self.boundary else self.inference.p_value

    @property
    def z(self) -> float:
        """The z-value that has this `p_value`, with the sign of the effect."""
        return signed_z(self.p_value, is_positive=self.inference.effect_is_positive)

    def interval_fields(self, alpha: float, prefix: str = "") -> dict[str, float]:
        """Return the result fields for the confidence intervals, which are sequential if there is a boundary."""
        if self.boundary:
            alpha = self.boundary.nominal_alpha(alpha)
        fields: dict[str, float] = {}
        fields[f"{prefix}ci_low"], fields[f"{prefix}ci_high"] = self.inference.effect_interval(alpha)
        if lift_interval := self.inference.lift_interval(alpha):
            fields[f"{prefix}lift_low"], fields[f"{prefix}lift_high"] = lift_interval
        return fields


@dataclass(frozen=True)
class HypothesisTestChooser:
    """Chooses and runs the hypothesis test for one metric in one treatment arm."""

    spec: Spec
    aggregates: Aggregates
    arms: Sequence[Moments]
    metric: str
    arm: int

    def t_test(self, comparison: Comparison, column: int) -> HypothesisTest:
        """Run Welch's t-test, together with the pooled test if the metric is skewed and that safeguard is on."""
        welch, skewness = WelchTest.from_comparison(self.arms, comparison), self.aggregates.skewness[self.metric]
        if not self.spec.safeguards.skew:
            return welch
        return adjust_test_for_skew(welch, self.arms, self.arm, column, comparison, skewness)

    def choose(
        self, comparison: Comparison, columns: Columns, *, allow_exact: bool, shapes: Sequence[Shape] | None = None
    ) -> HypothesisTest:
        """Run the test that keeps its false positive rate on this data, or raise NotEstimableError if none does.

        Set `allow_exact` only for a comparison of raw counts: Fisher's test cannot take adjustment or weights. The
        saddlepoint test needs the `shapes` of the estimator's residuals.
        """
        spec, metric, summary = self.spec, self.spec.metrics[self.metric], self.aggregates.summaries[self.metric]
        if min(comparison.dof[0], comparison.dof[self.arm]) < 1:
            noun = "clusters" if spec.units.cluster else "units"
            raise NotEstimableError(f"There are too few {noun} to estimate the variance.")
        if metric.quantile:
            return self._test_quantile(comparison, columns, tail=min(metric.quantile, 1 - metric.quantile))

        pair = (self.arms[0], self.arms[self.arm])
        varies = bool(standard_error(self.arms, comparison.difference))
        expected_events = summary.minority_proportion * min(moments.count(columns.outcome) for moments in pair)
        is_rare = summary.minority_proportion < MAX_RARE_PROPORTION and expected_events < MIN_EXPECTED_EVENTS
        if varies and not is_rare:
            t_test = self.t_test(comparison, columns.outcome)
            is_binomial = summary.is_proportion and metric.is_a_mean and not spec.units.cluster
            if is_binomial and isinstance(t_test, WelchAndPooledTest):
                skewness = self.aggregates.skewness[self.metric]
                return LikelihoodRatioTest.from_comparison(self.arms, self.arm, comparison, skewness) or t_test
            if shapes and isinstance(t_test, WelchAndPooledTest):
                return SaddlepointTest.from_comparison(t_test, self.arms, self.arm, comparison, shapes) or t_test
            return t_test

        usual_value = self._usual_value(is_rare=is_rare)
        # A non-inferiority margin needs a confidence interval even if there were no events.
        needs_test = varies or comparison.effect.value or metric.margin
        if needs_test and allow_exact and spec.safeguards.exact_tests and usual_value is not None:
            return FisherExactTest.from_moments(pair, columns, usual_value)
        if varies:
            raise NotEstimableError("Almost every unit has the same value, so there is no reliable test.")
        raise NotEstimableError("The metric does not vary within the variants, so there is nothing to test.")

    def _test_quantile(self, comparison: Comparison, columns: Columns, tail: float) -> HypothesisTest:
        """Run the t-test on a linearised quantile, after checking that the linear approximation holds."""
        for moments in (self.arms[0], self.arms[self.arm]):
            values_per_unit = 1 if columns.denominator is None else moments.mean[columns.denominator]
            if round(moments.count(columns.outcome) * values_per_unit * tail, 6) < MIN_VALUES_IN_TAIL:
                raise NotEstimableError(
                    f"A variant has fewer than {MIN_VALUES_IN_TAIL} values on one side of the quantile, "
                    "which is too few for a test."
                )
        if not standard_error(self.arms, comparison.difference):
            raise NotEstimableError("Very many values are tied at the quantile, so its variance cannot be estimated.")
        control = self.aggregates.outcomes.quantiles[self.metric].arms[0]
        is_reweighted = any(moments.unevenness != 1 or not moments.counts.any() for moments in self.arms)
        is_far = abs(comparison.control.value - control.quantile) > MAX_SPANS_FROM_QUANTILE * control.span
        if len(self.arms) > 2 and is_reweighted and is_far:
            raise NotEstimableError(
                "Control's quantile differs too much between the phases in which the variants ran. "
                "Compare one variant with control at a time."
            )
        return self.t_test(comparison, columns.outcome)

    def _usual_value(self, *, is_rare: bool) -> int | None:
        """Return the value (0 or 1) that stands for "no event", or None if the metric does not count events.

        A guardrail's mostly-zero amounts are treated as events too, so that harm can still be tested.
        """
        metric, summary = self.spec.metrics[self.metric], self.aggregates.summaries[self.metric]
        if summary.is_proportion and not metric.ratio:
            return int(summary.ones > summary.zeros)
        mostly_zero = summary.lowest == 0 and (summary.zeros >= summary.ones or not is_rare)
        return 0 if metric.role == "guardrail" and mostly_zero else None
