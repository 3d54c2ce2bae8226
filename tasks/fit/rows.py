"""From a comparison to a row of the results, with a reason wherever a number is left out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from liftsift.results import Effect
from liftsift.spec import Spec
from liftsift.stats.arrays import Floats
from liftsift.stats.delta import standard_error
from liftsift.stats.effects import Comparison, NotEstimableError, level
from liftsift.stats.intervals import Uncertainty
from liftsift.stats.moments import Moments
from liftsift.stats.sequential import e_value, nominal_alpha
from liftsift.tasks.aggregate import Aggregates, Summarised
from liftsift.tasks.fit.estimators import ESTIMATORS

Fields = dict[str, float | str]

# Below this many expected non-zero values of a rare metric, an arm with none at all is common, and Welch's test
# would take its variance of zero at face value.
RARE_SHARE, FEWEST_EXPECTED = 0.05, 5


@dataclass(frozen=True, eq=False)
class Test:
    """`progress` is the share of the planned units that are in, at an interim look."""

    uncertainty: Uncertainty
    influence: Floats
    progress: float | None

    def bounds(self, alpha: float, prefix: str = "") -> dict[str, float]:
        """The fields of the effect's and the lift's intervals, which at an interim look are always valid."""
        alpha = alpha if self.progress is None else nominal_alpha(alpha, self.progress)
        intervals = {"ci": self.uncertainty.effect_bounds(alpha), "lift": self.uncertainty.lift_bounds(alpha)}
        return {
            f"{prefix}{name}_{end}": bound
            for name, bounds in intervals.items()
            for end, bound in zip(("low", "high"), bounds or (), strict=False)
        }


@dataclass(frozen=True)
class Fitted:
    row: Effect
    test: Test | None


@dataclass(frozen=True)
class Fitter:
    """Fits `summarised`, which is the aggregates' own, or that of an earlier day or of a random split."""

    spec: Spec
    aggregates: Aggregates
    summarised: Summarised
    interim: bool

    @property
    def arms(self) -> Sequence[Moments]:
        return self.summarised.arms

    def rows(self, name: str, arm: int) -> list[Effect]:
        return [each.row for each in self.estimates(name, arm)]

    def row(self, name: str, arm: int, estimator: str) -> Effect:
        return self._estimate(name, arm, estimator).row

    def estimates(self, name: str, arm: int) -> list[Fitted]:
        """One for each estimator that applies. The headline is the one asked for, or else the next simpler."""
        columns, asked = self.summarised.layout.metrics[name], self.spec.estimator(name)
        keys = [key for key, each in ESTIMATORS.items() if each.overall(columns) or key == asked]
        fitted = [self._estimate(name, arm, key) for key in keys]
        candidates = fitted[keys.index(asked) :: -1]
        headline = next((each for each in candidates if each.test), None)
        headline = headline or next((each for each in candidates if each.row.effect is not None), fitted[0])
        return [Fitted(each.row.model_copy(update={"headline": each is headline}), each.test) for each in fitted]

    def _estimate(self, name: str, arm: int, estimator: str) -> Fitted:
        columns, method = self.summarised.layout.metrics[name], ESTIMATORS[estimator]
        overall = method.overall(columns) or columns.plain
        sizes = self.arms[0].count(overall.outcome), self.arms[arm].count(overall.outcome)
        fields: Fields = {}
        test = None
        try:
            if method.overall(columns) is None:
                plan = self.aggregates.recipes[name].weighting
                raise NotEstimableError(plan.fallback if plan else "This estimator does not apply.")
            comparison = method.compare(self.arms, arm, overall, columns)
            fields |= _estimates(comparison)
            self._require_enough(name, arm, comparison, sizes)
            progress = sum(each.count(overall.outcome) for each in self.arms) / self.spec.planned_units
            uncertainty = Uncertainty.of(self.arms, comparison)
            test = Test(uncertainty, comparison.difference.influence, progress if self.interim else None)
            fields |= self._uncertainty(name, test)
        except NotEstimableError as error:
            fields["reason"] = self._explained(name, sizes) or str(error)
            for key, index in (("mean_control", 0), ("mean_treatment", arm)):
                with suppress(NotEstimableError):
                    fields.setdefault(key, level(self.arms, index, overall).estimate.value)
        names = {"metric": name, "variant": self.aggregates.variants[arm], "estimator": estimator, "headline": False}
        return Fitted(Effect.model_validate({**names, "n_control": sizes[0], "n_treatment": sizes[1], **fields}), test)

    def _require_enough(self, name: str, arm: int, comparison: Comparison, sizes: tuple[int, int]) -> None:
        if comparison.dof[[0, arm]].min() < 1:
            raise NotEstimableError(
                f"There are too few {'clusters' if self.spec.units.cluster else 'units'} to tell the noise."
            )
        if not standard_error(self.arms, comparison.difference):
            raise NotEstimableError("The metric does not vary within the variants, so there is nothing to test.")
        share = self.aggregates.summaries[name].unusual_share
        if share < RARE_SHARE and share * min(sizes) < FEWEST_EXPECTED:
            raise NotEstimableError("Too few units differ from the metric's usual value for a test to hold.")

    def _uncertainty(self, name: str, test: Test) -> Fields:
        known, p_value = test.uncertainty, test.uncertainty.p_value
        fields: Fields = {"se": known.se, "p_value": p_value, **test.bounds(self.spec.fdr.alpha)}
        if self.spec.fdr.side == "one":
            improved = (known.t > 0) == (self.spec.metrics[name].better == "higher")
            fields["p_value"] = p_value / 2 if improved else 1 - p_value / 2
        if test.progress is not None:
            fields["e_value"] = e_value(p_value, test.progress)
        if known.lift is None:
            return fields | {"reason": "The control mean is zero, so there is no lift."}
        if not known.lift_se:
            return fields | {"reason": "The variant's values are all zero, so the lift has no interval."}
        if "lift_low" not in fields:
            return fields | {"reason": "The control mean is too close to zero for the lift to have an interval."}
        return fields | {"lift_se": known.lift_se}

    def _explained(self, name: str, sizes: tuple[int, int]) -> str | None:
        windowed = any(self.spec.metrics[part].window for part in self.spec.parts(name))
        return "No unit's window has closed yet." if windowed and not any(sizes) else None


def _estimates(comparison: Comparison) -> Fields:
    control, effect = comparison.control.value, comparison.effect.value
    fields: Fields = {"mean_control": control, "mean_treatment": control + effect, "effect": effect}
    return fields if comparison.lift is None else fields | {"lift": comparison.lift.value}
