"""From a comparison to a row of the results, with a reason wherever a number is left out."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from liftsift.results import Effect
from liftsift.spec import Spec
from liftsift.stats.delta import satterthwaite, standard_error
from liftsift.stats.effects import Comparison, NotEstimableError, level, lift_interval
from liftsift.stats.inference import critical_value, two_sided_p
from liftsift.stats.moments import Moments
from liftsift.stats.sequential import e_value, nominal_alpha
from liftsift.tasks.aggregate import Aggregates, Summarised
from liftsift.tasks.fit.estimators import ESTIMATORS

Fields = dict[str, float | str]

# Below this many expected non-zero values of a rare metric, an arm with none at all is common, and Welch's test
# would take its variance of zero at face value.
RARE_SHARE, FEWEST_EXPECTED = 0.05, 5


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
        """A row for each estimator that applies. The headline is the one asked for, or else the next simpler."""
        columns = self.summarised.layout.metrics[name]
        asked = self.spec.estimator(name)
        rows = {
            key: self.row(name, arm, key) for key, each in ESTIMATORS.items() if each.overall(columns) or key == asked
        }
        candidates = list(rows)[: list(rows).index(asked) + 1]
        headline = next((key for key in reversed(candidates) if rows[key].se is not None), None)
        headline = headline or next((key for key in reversed(candidates) if rows[key].effect is not None), "plain")
        return [row.model_copy(update={"headline": key == headline}) for key, row in rows.items()]

    def row(self, name: str, arm: int, estimator: str) -> Effect:
        columns, method = self.summarised.layout.metrics[name], ESTIMATORS[estimator]
        overall = method.overall(columns) or columns.plain
        sizes = self.arms[0].count(overall.outcome), self.arms[arm].count(overall.outcome)
        fields: Fields = {}
        try:
            if method.overall(columns) is None:
                plan = self.aggregates.recipes[name].weighting
                raise NotEstimableError(plan.fallback if plan else "This estimator does not apply.")
            comparison = method.compare(self.arms, arm, overall, columns)
            fields |= _estimates(comparison)
            self._require_enough(name, arm, comparison, sizes)
            fields |= self._uncertainty(comparison, sum(each.count(overall.outcome) for each in self.arms))
        except NotEstimableError as error:
            fields["reason"] = self._explained(name, sizes) or str(error)
            for key, index in (("mean_control", 0), ("mean_treatment", arm)):
                with suppress(NotEstimableError):
                    fields.setdefault(key, level(self.arms, index, overall).estimate.value)
        names = {"metric": name, "variant": self.aggregates.variants[arm], "estimator": estimator, "headline": False}
        return Effect.model_validate({**names, "n_control": sizes[0], "n_treatment": sizes[1], **fields})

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

    def _uncertainty(self, comparison: Comparison, units: int) -> Fields:
        effect, difference, lift = comparison.effect, comparison.difference, comparison.lift
        se, dof = standard_error(self.arms, effect), satterthwaite(self.arms, difference, comparison.dof)
        p_value = two_sided_p(difference.value / standard_error(self.arms, difference), dof)
        progress = units / self.spec.planned_units
        alpha = nominal_alpha(self.spec.fdr.alpha, progress) if self.interim else self.spec.fdr.alpha
        reach = critical_value(alpha, dof)
        fields: Fields = {"se": se, "ci_low": effect.value - reach * se, "ci_high": effect.value + reach * se}
        fields |= {"p_value": p_value, "e_value": e_value(p_value, progress)} if self.interim else {"p_value": p_value}
        if lift is None:
            return fields | {"reason": "The control mean is zero, so there is no lift."}
        if not (lift_se := standard_error(self.arms, lift)):
            return fields | {"reason": "The variant's values are all zero, so the lift has no interval."}
        if not (bounds := lift_interval(self.arms, comparison, reach)):
            return fields | {"reason": "The control mean is too close to zero for the lift to have an interval."}
        return fields | {"lift_se": lift_se, "lift_low": bounds[0], "lift_high": bounds[1]}

    def _explained(self, name: str, sizes: tuple[int, int]) -> str | None:
        windowed = any(self.spec.metrics[part].window for part in self.spec.parts(name))
        return "No unit's window has closed yet." if windowed and not any(sizes) else None


def _estimates(comparison: Comparison) -> Fields:
    control, effect = comparison.control.value, comparison.effect.value
    fields: Fields = {"mean_control": control, "mean_treatment": control + effect, "effect": effect}
    return fields if comparison.lift is None else fields | {"lift": comparison.lift.value}
