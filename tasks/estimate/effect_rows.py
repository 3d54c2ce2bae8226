"""From a comparison to a row of the results, with a reason wherever a number is left out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from liftsift.results import Effect
from liftsift.spec import Spec
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import standard_error
from liftsift.stats.estimation.treatment_effects import Comparison, NotEstimableError, level
from liftsift.stats.testing.sequential import e_value
from liftsift.tasks.aggregate import Aggregates, Summarised
from liftsift.tasks.estimate.bootstrap import refits
from liftsift.tasks.estimate.choose_test import Test, Tester
from liftsift.tasks.estimate.estimators import ESTIMATORS

Fields = dict[str, float | str]

# A change of estimator is a second chance of a false finding, so it takes more than a warning does.
DISAGREEMENT_LEVEL, OVERRULING_LEVEL = 0.01, 0.001


@dataclass(frozen=True)
class Fitted:
    """A weighted estimate also has the p-value of its gap from itself unweighted."""

    row: Effect
    arm: int
    test: Test | None
    disagreement_p: float | None = None

    def as_headline(self) -> "Fitted":
        return replace(self, row=self.row.model_copy(update={"headline": True}))


@dataclass(frozen=True)
class Fitter:
    """Fits `summarised`, which is the aggregates' own, or that of an earlier day or of a random split."""

    spec: Spec
    aggregates: Aggregates
    summarised: Summarised
    interim: bool

    def estimates(self, name: str, arm: int) -> list[Fitted]:
        """One for each estimator that applies. The headline is the one asked for, or else the next simpler."""
        columns, asked = self.summarised.layout.metrics[name], self.spec.estimator(name)
        keys = [key for key, each in ESTIMATORS.items() if each.overall(columns) or key == asked]
        fitted = {key: self.estimate(name, arm, key) for key in keys}
        if "weighted" in fitted:
            rival = self.spec.without_weights(name)
            fitted["weighted"] = self._beside(name, arm, fitted["weighted"], fitted[rival])
            asked = rival if asked == "weighted" and self._is_overruled(name, fitted["weighted"]) else asked
        candidates = [fitted[key] for key in keys[keys.index(asked) :: -1]]
        headline = next((each for each in candidates if each.test), None)
        headline = headline or next((each for each in candidates if each.row.effect is not None), fitted["plain"])
        return [each.as_headline() if each is headline else each for each in fitted.values()]

    def estimate(self, name: str, arm: int, estimator: str, shift: float = 0.0) -> Fitted:
        """With a `shift`, as if the difference had come out larger by that much."""
        columns, method = self.summarised.layout.metrics[name], ESTIMATORS[estimator]
        overall, arms = method.overall(columns) or columns.plain, self.summarised.against(arm)
        sizes = arms[0].count(overall.outcome), arms[arm].count(overall.outcome)
        fields: Fields = {}
        test = None
        try:
            if method.overall(columns) is None:
                plan = self.aggregates.recipes[name].weighting
                raise NotEstimableError(plan.fallback if plan else "This estimator does not apply.")
            comparison = method.compare(arms, arm, overall, columns).shifted(shift)
            is_own = self.summarised is self.aggregates.metrics.get(name)
            if is_own and (draws := refits(self.aggregates, name, arm, estimator)) is not None:
                comparison = comparison.with_errors(arms, draws.std(axis=1, ddof=1))
            comparison = comparison.widened() if self.spec.safeguards.small_strata else comparison
            fields |= _estimates(comparison)
            of_counts = estimator == "plain" and not shift
            inference = self._tester(name, arm).suited(comparison, overall, of_counts=of_counts)
            progress = sum(each.count(overall.outcome) for each in self.summarised.arms) / self.spec.planned_units
            test = Test(comparison, inference, progress if self.interim else None)
            fields |= self._evidence(name, test) | self._errors(arms, test)
        except NotEstimableError as error:
            fields["reason"] = self._explained(name, arm, sizes) or str(error)
            for key, index in (("mean_control", 0), ("mean_treatment", arm)):
                with suppress(NotEstimableError):
                    fields.setdefault(key, level(arms, index, overall).estimate.value)
        names = {"metric": name, "variant": self.aggregates.variants[arm], "estimator": estimator, "headline": False}
        row = Effect.model_validate({**names, "n_control": sizes[0], "n_treatment": sizes[1], **fields})
        return Fitted(row, arm, test)

    def _tester(self, name: str, arm: int) -> Tester:
        return Tester(self.spec, self.aggregates, self.summarised.against(arm), name, arm)

    def _beside(self, name: str, arm: int, weighted: Fitted, unweighted: Fitted) -> Fitted:
        """The test of their gap allows for the two estimates' covariance."""
        if not (weighted.test and unweighted.test):
            return weighted
        gap = unweighted.test.comparison.effect - weighted.test.comparison.effect
        if not standard_error(self.summarised.against(arm), gap):
            return weighted
        between = replace(weighted.test.comparison, effect=gap, difference=gap)
        column = self.summarised.layout.metrics[name].plain.outcome
        return replace(weighted, disagreement_p=self._tester(name, arm).normal(between, column).p_value)

    def _is_overruled(self, name: str, weighted: Fitted) -> bool:
        """A role's weighted comparisons share the level."""
        spec, role = self.spec, self.spec.metrics[name].role
        if weighted.disagreement_p is None or "weighting" in spec.accept:
            return False
        alike = sum(each.role == role and each.estimator == "weighted" for each in spec.metrics.values())
        return weighted.disagreement_p * alike * (len(self.summarised.arms) - 1) < OVERRULING_LEVEL

    def _evidence(self, name: str, test: Test) -> Fields:
        known, metric = test.inference, self.spec.metrics[name]
        fields: Fields = {"test": known.name, "p_value": known.p_value}
        if self.spec.fdr.side == "one":
            fields["p_value"] = known.one_sided_p(rise=metric.better == "higher")
        if metric.role == "guardrail" and self.spec.safeguards.guardrail_test:
            fields["harm_p_value"] = known.one_sided_p(rise=metric.better == "lower")
        if test.progress is not None:
            fields["e_value"] = e_value(known.p_value, test.progress)
        return fields

    def _errors(self, arms: Sequence[Moments], test: Test) -> Fields:
        """Standard errors are the estimate's own, whatever the test."""
        lift = test.comparison.lift
        errors = {"se": test.comparison.effect, **({"lift_se": lift} if lift else {})}
        fields: Fields = {key: se for key, each in errors.items() if (se := standard_error(arms, each))}
        fields |= test.bounds(self.spec.fdr.alpha)
        if lift is None:
            return fields | {"reason": "The control mean is zero, so there is no lift."}
        if "lift_low" in fields:
            return fields
        if fields.pop("lift_se", None) is None:
            return fields | {"reason": "The variant's values are all zero, so the lift has no interval."}
        return fields | {"reason": "The control mean is too close to zero for the lift to have an interval."}

    def _explained(self, name: str, arm: int, sizes: tuple[int, int]) -> str | None:
        if self.summarised.phases and not self.summarised.phases.weights(arm).any():
            return "The variant and control never took units at the same time."
        windowed = any(self.spec.metrics[part].window for part in self.spec.parts(name))
        return "No unit's window has closed yet." if windowed and not any(sizes) else None


def _estimates(comparison: Comparison) -> Fields:
    control, effect = comparison.control.value, comparison.effect.value
    fields: Fields = {"mean_control": control, "mean_treatment": control + effect, "effect": effect}
    return fields if comparison.lift is None else fields | {"lift": comparison.lift.value}
