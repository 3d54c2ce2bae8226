"""What an experiment like this one can detect, and how many units and days a given lift needs."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from liftsift.engine import Engine
from liftsift.results import Check, Effect
from liftsift.results.aa_and_power import PowerAnalysis, PowerRow
from liftsift.spec import Spec
from liftsift.stats.fdr.p_value_corrections import harmonic
from liftsift.stats.testing.power import Design, Fading, Target, first_reached
from liftsift.tasks.aggregate import Aggregates, Summarised
from liftsift.tasks.estimate import Fitter
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.plan.cumulative_metric_growth import Stage, grows, stages
from liftsift.timeline import DAY, micros

RECENT_DAYS = 7


def power_table(
    engine: Engine,
    dataset: Dataset,
    aggregates: Aggregates,
    checks: list[Check],
    *,
    lift: float,
    power: float,
    units_per_day: float | None,
) -> PowerAnalysis:
    spec, staged = dataset.spec, stages(engine, dataset, aggregates) if units_per_day else {}
    sizes = _family_sizes(spec, len(dataset.shares) - 1)
    planners = (planner_for(dataset, aggregates, name, lift, power, staged.get(name, ())) for name in spec.metrics)
    return PowerAnalysis(
        experiment=spec.name,
        units=sum(dataset.cohort.units),
        shares=dataset.shares,
        lift=lift,
        power=power,
        alpha=spec.fdr.alpha,
        side=spec.fdr.side,
        always_valid=bool(spec.schedule),
        comparisons=sizes[min(spec.metrics, key=lambda name: spec.metrics[name].role != "primary")],
        estimators=[row for each in planners for row in each.rows(units_per_day)],
        checks=checks,
    )


def planner_for(
    dataset: Dataset, aggregates: Aggregates, name: str, lift: float, power: float, staged: Sequence[Stage] = ()
) -> "Planner":
    comparisons = _family_sizes(dataset.spec, len(dataset.shares) - 1)[name]
    return Planner(
        dataset, aggregates, name, lift, _target(dataset.spec, name, comparisons, power), comparisons, staged
    )


def _family_sizes(spec: Spec, treatments: int) -> dict[str, int]:
    """For each metric, the number of comparisons that share its level."""
    metrics, corrected = Counter(map(spec.family, spec.metrics)), spec.schedule or spec.fdr.method != "none"
    return {
        name: metrics[spec.family(name)] * treatments if corrected and not _guards(spec, name) else 1
        for name in spec.metrics
    }


def _guards(spec: Spec, name: str) -> bool:
    return spec.family(name) is None or (spec.metrics[name].role == "guardrail" and spec.safeguards.guardrail_test)


def _target(spec: Spec, name: str, comparisons: int, power: float) -> Target:
    """If only one comparison truly moves, every correction holds it to about this level."""
    level = spec.fdr.alpha / comparisons
    if spec.schedule:
        return Target(level, power, spec.planned_units)
    one_sided = spec.fdr.side == "one" or (_guards(spec, name) and spec.safeguards.guardrail_test)
    penalty = harmonic(comparisons) if spec.correction(spec.family(name)) == "by" else 1
    return Target(level / penalty * (2 if one_sided else 1), power)


@dataclass(frozen=True)
class Planner:
    dataset: Dataset
    aggregates: Aggregates
    name: str
    lift: float
    target: Target
    comparisons: int
    stages: Sequence[Stage]

    def rows(self, units_per_day: float | None) -> list[PowerRow]:
        fitted = self._against_itself(self.aggregates.metrics[self.name]).estimates(self.name, 1)
        return [PowerRow.model_validate(self._fields(each.row, units_per_day)) for each in fitted]

    def row(self, estimator: str) -> PowerRow:
        """At the pace of the data."""
        fitted = self._against_itself(self.aggregates.metrics[self.name]).estimate(self.name, 1, estimator)
        return PowerRow.model_validate(self._fields(fitted.row, None))

    def _fields(self, row: Effect, units_per_day: float | None) -> dict[str, object]:
        design, units = self._design(row), self._units(self.aggregates.metrics[self.name])
        known: dict[str, object] = {"metric": row.metric, "estimator": row.estimator, "headline": row.headline}
        known |= {"comparisons": self.comparisons, "units": units, "mean": row.mean_control}
        if design is None:
            return {**known, "reason": row.reason}
        detectable = design.detectable_lift(units, self.target)
        known |= {
            "detectable_lift": detectable,
            "detectable_effect": detectable and detectable * abs(row.mean_control or 0),
        }
        if self.lift > design.largest_lift:
            return {**known, "reason": "That lift would take the share above 100%."}
        needed = self.target.units_needed(design.burden(self.lift))
        if units_per_day:
            needed, days = self._at_a_pace(row.estimator, needed, units_per_day)
        else:
            days = self._as_in_the_data(row.estimator, needed)
        if not days:
            known["reason"] = "The days depend on how fast units enter. Give --units-per-day."
        return {**known, "units_needed": math.ceil(needed), "days_needed": days and math.ceil(days)}

    def _at_a_pace(self, estimator: str, needed: float, units_per_day: float) -> tuple[float, float | None]:
        """The units with a value, and the days, for a new experiment. Its units' mean time in it is half of its own."""
        spec = self.dataset.spec
        if not (fading := self._fading(estimator, {each.age: each.summarised for each in self.stages})):
            parts = [spec.metrics[part] for part in spec.parts(self.name)]
            wait = max(micros(part.delay) + micros(part.window) for part in parts) / DAY
            share = 1.0 if wait else self._share(self.aggregates.metrics[self.name])
            return needed, math.ceil(needed) / share / units_per_day + wait
        ages, shares = zip(*((each.age, self._share(each.summarised)) for each in self.stages), strict=True)

        def units(days: float) -> float:
            return max(units_per_day * days * float(np.interp(days / 2, ages, shares)), 1e-3)

        days = first_reached(lambda days: self._surplus(units(days), fading.at(days / 2)), 1e-3)
        return (units(days), days) if days else (needed, None)

    def _as_in_the_data(self, estimator: str, needed: float) -> float | None:
        """Within the data's span this is measured. Beyond it entry goes on, and totals go on growing."""
        days = {day: each[self.name] for day, each in self.aggregates.days.items() if self.name in each}
        if not days:
            return None
        first, last, units = min(days), max(days), {day: self._units(each) for day, each in days.items()}
        if needed <= units[last]:
            enough = last
            for day in sorted(days, reverse=True)[1:]:
                if (burden := self._burden(estimator, days[day])) is None or self._surplus(units[day], burden) < 0:
                    break
                enough = day
            return (enough - first).days + 1
        rate, spent = _entry_rate(units), _days_spent(units)
        by_age = {spent[day] / units[day]: each for day, each in days.items() if units[day]}
        fading = self._fading(estimator, by_age) if grows(self.dataset.spec, self.name) else None

        def surplus(more: float) -> float:
            count, total = units[last] + rate * more, spent[last] + (units[last] + rate * more / 2) * more
            return self._surplus(count, fading.at(total / count)) if fading else count - needed

        more = first_reached(surplus, 1)
        return more and (last - first).days + 1 + more

    def _surplus(self, units: float, burden: float) -> float:
        return units - burden * self.target.signal(units)

    def _fading(self, estimator: str, by_age: dict[float, Summarised]) -> Fading | None:
        points = [(age, burden) for age in sorted(by_age) if (burden := self._burden(estimator, by_age[age]))]
        return Fading.of(points) if points else None

    def _burden(self, estimator: str, then: Summarised) -> float | None:
        design = self._design(self._against_itself(then).estimate(self.name, 1, estimator).row)
        return design.burden(self.lift) if design and self.lift <= design.largest_lift else None

    def _against_itself(self, summarised: Summarised) -> Fitter:
        """Control compared with a copy of itself has the noise of a real comparison, and no trace of any effect."""
        twins = Summarised(summarised.layout, [summarised.arms[0]] * 2)
        return Fitter(self.dataset.spec, self.aggregates.with_variants(["control", "copy"]), twins, interim=False)

    def _design(self, row: Effect) -> Design | None:
        if row.lift_se is None or row.mean_control is None:
            return None
        control, *treated = self.dataset.shares.values()
        metric = self.dataset.spec.metrics[self.name]
        is_rate = self.aggregates.summaries[self.name].is_proportion and metric.is_a_mean and row.mean_control < 1
        skewness = self.aggregates.skewness[self.name] if self.dataset.spec.safeguards.skew else 0
        noise = row.lift_se**2 * row.n_control / 2
        return Design(noise, control, min(treated), row.mean_control if is_rate else None, skewness)

    def _units(self, summarised: Summarised) -> int:
        return sum(arm.count(summarised.layout.metrics[self.name].plain.outcome) for arm in summarised.arms)

    def _share(self, summarised: Summarised) -> float:
        """Of control's units, the share that have a value."""
        control, layout = summarised.arms[0], summarised.layout
        return control.count(layout.metrics[self.name].plain.outcome) / control.count(layout.of_everyone(self.name))


def _entry_rate(units: dict[date, int]) -> float:
    """New units a day at the end. Frequent visitors enter first, so the average rate would promise too much."""
    last = max(units)
    since = max((day for day in units if (last - day).days >= RECENT_DAYS), default=min(units))
    return (units[last] - units[since]) / max((last - since).days, 1)


def _days_spent(units: dict[date, int]) -> dict[date, float]:
    """The days that all units together have spent in the test, by the end of each day."""
    days, counts = np.array([day.toordinal() for day in units]), np.array([0, *units.values()])
    spent = np.cumsum(np.diff(days, prepend=days[0] - 1) * (counts[1:] + counts[:-1]) / 2)
    return dict(zip(units, spent.tolist(), strict=True))
