"""Which test suits a comparison: Welch's, that with the pooled error as a floor, a likelihood ratio, or Fisher's."""

from collections.abc import Sequence
from dataclasses import dataclass

from liftsift.spec import Spec
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import standard_error
from liftsift.stats.estimation.treatment_effects import Columns, Comparison, NotEstimableError
from liftsift.stats.testing.confidence_intervals import Inference, Uncertainty
from liftsift.stats.testing.fisher_exact import Exact
from liftsift.stats.testing.sequential import nominal_alpha
from liftsift.stats.testing.skewed_metrics import Pooled, allowing_for_skew
from liftsift.stats.testing.two_proportions import Shares
from liftsift.tasks.aggregate import Aggregates

# Below this many expected non-zero values of a rare metric, an arm with none at all is common, and Welch's test
# would take its variance of zero at face value.
RARE_SHARE, FEWEST_EXPECTED = 0.05, 5
# A quantile's slope needs some values beyond it, and holds only about as far as it was measured.
FEWEST_IN_A_TAIL, FURTHEST_SPANS = 10, 1.0


@dataclass(frozen=True, eq=False)
class Test:
    """`progress` is the share of the planned units that are in, at an interim look."""

    comparison: Comparison
    inference: Inference
    progress: float | None

    def bounds(self, alpha: float, prefix: str = "") -> dict[str, float]:
        """The fields of the effect's and the lift's intervals, which at an interim look are always valid."""
        alpha = alpha if self.progress is None else nominal_alpha(alpha, self.progress)
        intervals = {"ci": self.inference.effect_bounds(alpha), "lift": self.inference.lift_bounds(alpha)}
        return {
            f"{prefix}{name}_{end}": bound
            for name, bounds in intervals.items()
            for end, bound in zip(("low", "high"), bounds or (), strict=False)
        }


@dataclass(frozen=True)
class Tester:
    """For one metric in one arm."""

    spec: Spec
    aggregates: Aggregates
    arms: Sequence[Moments]
    name: str
    arm: int

    def normal(self, comparison: Comparison, column: int) -> Inference:
        own, skewness = Uncertainty.of(self.arms, comparison), self.aggregates.skewness[self.name]
        if not self.spec.safeguards.skew:
            return own
        return allowing_for_skew(own, self.arms, self.arm, column, comparison, skewness)

    def suited(self, comparison: Comparison, columns: Columns, *, of_counts: bool) -> Inference:
        """Only a comparison `of_counts`, with no adjustment or weights, can have the exact test."""
        spec, summary, pair = self.spec, self.aggregates.summaries[self.name], (self.arms[0], self.arms[self.arm])
        if comparison.dof[[0, self.arm]].min() < 1:
            raise NotEstimableError(
                f"There are too few {'clusters' if spec.units.cluster else 'units'} to tell the noise."
            )
        if quantile := spec.metrics[self.name].quantile:
            return self._of_a_quantile(comparison, columns, min(quantile, 1 - quantile))
        varies, share = bool(standard_error(self.arms, comparison.difference)), summary.unusual_share
        rare = share < RARE_SHARE and share * min(each.count(columns.outcome) for each in pair) < FEWEST_EXPECTED
        if varies and not rare:
            known = self.normal(comparison, columns.outcome)
            is_share = summary.is_proportion and spec.metrics[self.name].is_a_mean and not spec.units.cluster
            if is_share and isinstance(known, Pooled):
                return Shares.of(self.arms, self.arm, comparison, self.aggregates.skewness[self.name]) or known
            return known
        usual = self._usual_value(rare=rare)
        # A margin needs an interval even where nothing happened.
        wanted = varies or comparison.effect.value or spec.metrics[self.name].margin
        if wanted and of_counts and spec.safeguards.exact_tests and usual is not None:
            return Exact.of(pair, columns, usual)
        if varies:
            raise NotEstimableError("Too few units differ from the metric's usual value for a test to hold.")
        raise NotEstimableError("The metric does not vary within the variants, so there is nothing to test.")

    def _of_a_quantile(self, comparison: Comparison, columns: Columns, tail: float) -> Inference:
        for arm in (0, self.arm):
            own = self.arms[arm]
            values = own.count(columns.outcome) * (1 if columns.denominator is None else own.mean[columns.denominator])
            if round(values * tail, 6) < FEWEST_IN_A_TAIL:
                raise NotEstimableError(f"Fewer than {FEWEST_IN_A_TAIL} values of a variant lie beyond the quantile.")
        if not standard_error(self.arms, comparison.difference):
            raise NotEstimableError("The quantile is a value that very many share, so it has no noise to test by.")
        tangent = self.aggregates.outcomes.tangents[self.name].arms[0]
        is_remixed = len(self.arms) > 2 and any(each.unevenness != 1 or not each.counts.any() for each in self.arms)
        if is_remixed and abs(comparison.control.value - tangent.quantile) > FURTHEST_SPANS * tangent.span:
            raise NotEstimableError(
                "Control's quantile differs too much between the variants' phases. Compare one at a time."
            )
        return self.normal(comparison, columns.outcome)

    def _usual_value(self, *, rare: bool) -> int | None:
        """None unless the values mark rare events. A guardrail's amounts pass for that, so that harm is sought."""
        metric, summary = self.spec.metrics[self.name], self.aggregates.summaries[self.name]
        if summary.is_proportion and not metric.ratio:
            return int(summary.ones > summary.zeros)
        mostly_zero = summary.lowest == 0 and (summary.zeros >= summary.ones or not rare)
        return 0 if metric.role == "guardrail" and mostly_zero else None
