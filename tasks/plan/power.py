"""What an experiment like this one can detect, and how many units and days a given lift needs."""

import math
from dataclasses import dataclass
from datetime import date

from liftsift.plans import PowerAnalysis, PowerRow
from liftsift.results import Check, Effect
from liftsift.stats.multiplicity import harmonic
from liftsift.stats.power import Design
from liftsift.tasks.aggregate import Aggregates, Summarised
from liftsift.tasks.fit.rows import Fitter
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import DAY, micros

RECENT_DAYS = 7


def power_table(
    dataset: Dataset,
    aggregates: Aggregates,
    checks: list[Check],
    *,
    lift: float,
    power: float,
    units_per_day: float | None,
) -> PowerAnalysis:
    spec, shares = dataset.spec, list(dataset.shares.values())
    # If only one comparison truly moves, every correction holds it to about this level.
    comparisons = 1 if spec.fdr.method == "none" else len(spec.metrics) * (len(shares) - 1)
    level = spec.fdr.alpha / comparisons / (harmonic(comparisons) if spec.fdr.method == "by" else 1)
    planner = _Planner(dataset, aggregates, lift, power, level * (2 if spec.fdr.side == "one" else 1), units_per_day)
    return PowerAnalysis(
        experiment=spec.name,
        units=sum(dataset.cohort.units),
        shares=dataset.shares,
        lift=lift,
        power=power,
        alpha=spec.fdr.alpha,
        side=spec.fdr.side,
        comparisons=comparisons,
        estimators=[row for name in spec.metrics for row in planner.rows(name)],
        checks=checks,
    )


@dataclass(frozen=True)
class _Planner:
    dataset: Dataset
    aggregates: Aggregates
    lift: float
    power: float
    alpha: float
    units_per_day: float | None

    def rows(self, name: str) -> list[PowerRow]:
        summarised = self.aggregates.metrics[name]
        return [self._row(row, summarised) for row in self._against_itself(summarised).rows(name, 1)]

    def _against_itself(self, summarised: Summarised) -> Fitter:
        """Control compared with a copy of itself has the noise of a real comparison, and no trace of any effect."""
        twins = Summarised(summarised.layout, [summarised.arms[0]] * 2)
        return Fitter(self.dataset.spec, self.aggregates.with_variants(["control", "copy"]), twins, interim=False)

    def _design(self, row: Effect) -> Design | None:
        if row.lift_se is None or row.mean_control is None:
            return None
        control, *treated = self.dataset.shares.values()
        metric = self.dataset.spec.metrics[row.metric]
        is_rate = self.aggregates.summaries[row.metric].is_proportion and not metric.ratio and row.mean_control < 1
        noise = row.lift_se**2 * row.n_control / 2
        return Design(noise, control, min(treated), self.alpha, row.mean_control if is_rate else None)

    def _row(self, row: Effect, summarised: Summarised) -> PowerRow:
        design, units = self._design(row), _units(summarised, row.metric)
        known = {"metric": row.metric, "estimator": row.estimator, "headline": row.headline, "units": units}
        known |= {"mean": row.mean_control}
        if design is None:
            return PowerRow.model_validate({**known, "reason": row.reason})
        detectable = design.detectable_lift(units, self.power)
        known |= {
            "detectable_lift": detectable,
            "detectable_effect": detectable and detectable * abs(row.mean_control or 0),
        }
        if self.lift > design.largest_lift:
            return PowerRow.model_validate({**known, "reason": "That lift would take the share above 100%."})
        needed = math.ceil(design.units_needed(self.lift, self.power))
        days = self._days(row, needed)
        reason = None if days else "The days depend on how fast units enter. Give --units-per-day."
        return PowerRow.model_validate({**known, "units_needed": needed, "days_needed": days, "reason": reason})

    def _days(self, row: Effect, needed: int) -> int | None:
        """Within the data's span this is measured, as a unit's noise changes with time. Beyond it, entry goes on."""
        spec = self.dataset.spec
        if self.units_per_day:
            parts = [spec.metrics[part] for part in spec.parts(row.metric)]
            wait = max(micros(part.delay) + micros(part.window) for part in parts) / DAY
            return math.ceil(needed / self.units_per_day + wait)
        days = {day: each[row.metric] for day, each in self.aggregates.days.items() if row.metric in each}
        if not days:
            return None
        first, last = min(days), max(days)
        if needed <= _units(days[last], row.metric):
            enough = last
            for day in sorted(days, reverse=True)[1:]:
                if not self._suffices(row, days[day]):
                    break
                enough = day
            return (enough - first).days + 1
        rate = _entry_rate({day: _units(each, row.metric) for day, each in days.items()})
        return (last - first).days + 1 + math.ceil((needed - _units(days[last], row.metric)) / rate) if rate else None

    def _suffices(self, row: Effect, then: Summarised) -> bool:
        design = self._design(self._against_itself(then).row(row.metric, 1, row.estimator))
        if design is None or self.lift > design.largest_lift:
            return False
        return design.units_needed(self.lift, self.power) <= _units(then, row.metric)


def _units(summarised: Summarised, name: str) -> int:
    return sum(arm.count(summarised.layout.metrics[name].plain.outcome) for arm in summarised.arms)


def _entry_rate(units: dict[date, int]) -> float:
    """New units a day at the end. Frequent visitors enter first, so the average rate would promise too much."""
    last = max(units)
    since = max((day for day in units if (last - day).days >= RECENT_DAYS), default=min(units))
    return (units[last] - units[since]) / max((last - since).days, 1)
