"""Power analysis: each metric's minimum detectable effect (MDE), and the units and days needed to detect a lift."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from liftsift.results import Check, Effect
from liftsift.results.aa_and_power import PowerAnalysis, PowerRow
from liftsift.spec import Spec
from liftsift.spec.metrics import Metric
from liftsift.stats.estimation.ramp_phase_weights import reweighted
from liftsift.stats.fdr.p_value_corrections import harmonic_number
from liftsift.stats.testing.group_sequential import planned_boundaries
from liftsift.stats.testing.power import Design, PowerTarget, SampleSizeCurve, find_zero_crossing
from liftsift.tasks.aggregate import Aggregates, ArmMoments
from liftsift.tasks.aggregate.adjustment.residual_skewness import allows_saddlepoint
from liftsift.tasks.aggregate.events.block_events import EXPOSURE
from liftsift.tasks.aggregate.events.event_metrics import Looks, define_event_metrics
from liftsift.tasks.decide.metric_status import orient_to_better
from liftsift.tasks.estimate import EffectFitter
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.plan.cumulative_metric_growth import Snapshot, project_snapshots
from liftsift.timeline import DAY, to_microseconds

RECENT_DAYS = 7


def compute_power(
    dataset: Dataset,
    aggregates: Aggregates,
    checks: list[Check],
    *,
    lift: float,
    power: float,
    units_per_day: float | None,
) -> PowerAnalysis:
    """Compute the MDE and the sample size for `lift` of every metric and estimator, from control's variance."""
    spec = dataset.spec
    snapshots = project_snapshots(dataset, aggregates) if units_per_day else {}
    is_always_valid, rows = bool(spec.schedule) and spec.sequential == "always_valid", []
    for name, metric in spec.metrics.items():
        aim = orient_to_better(abs(lift), metric.better) if _detects_only_improvements(spec, name) else lift
        if metric.margin and name in spec.primary:
            aim = orient_to_better(-metric.margin, metric.better)
        final = PowerCalculator(
            dataset, aggregates, name, aim, find_target(dataset, name, power), snapshots.get(name, ())
        )
        own = final.rows(units_per_day)
        if is_always_valid:
            interim = replace(final, target=find_target(dataset, name, power, days_before_end=None))
            own = [
                row.model_copy(update={"fixed_horizon_days": at_end.days_needed})
                for row, at_end in zip(interim.rows(units_per_day), own, strict=True)
            ]
        rows += own
    main_metric = min(spec.metrics, key=lambda metric: spec.metrics[metric].role != "primary")
    return PowerAnalysis(
        experiment=spec.name,
        units=sum(dataset.cohort.arm_sizes),
        shares=dataset.allocation,
        lift=lift,
        power=power,
        alpha=spec.fdr.alpha,
        side=spec.fdr.side,
        always_valid=is_always_valid,
        group_sequential=spec.sequential == "group",
        comparisons=_family_size(dataset, main_metric, is_always_valid=is_always_valid),
        estimators=rows,
        checks=checks,
    )


def _detects_only_improvements(spec: Spec, metric: str) -> bool:
    return spec.fdr.side == "one" and not _is_uncorrected_guardrail(spec, metric)


def _family_size(dataset: Dataset, metric: str, *, is_always_valid: bool) -> int:
    """Return the number of comparisons over which a metric's test is corrected."""
    spec = dataset.spec
    is_corrected = is_always_valid or spec.fdr.method != "none"
    if not is_corrected or _is_uncorrected_guardrail(spec, metric) or spec.metrics[metric].tests_non_inferiority:
        return 1
    return Counter(map(spec.family, spec.metrics))[spec.family(metric)] * (len(dataset.allocation) - 1)


def _is_uncorrected_guardrail(spec: Spec, metric: str) -> bool:
    return spec.family(metric) is None or (spec.metrics[metric].role == "guardrail" and spec.safeguards.guardrail_test)


def find_target(dataset: Dataset, metric: str, power: float, *, days_before_end: int | None = 0) -> PowerTarget:
    """Return the power wanted, with the test of the analysis so many days before `end`. None is any interim analysis.

    Its significance level is the one that applies if only this comparison has an effect. In that case every FDR
    procedure comes close to Bonferroni's correction.
    """
    spec, timeline = dataset.spec, dataset.timeline
    is_always_valid = days_before_end != 0 and spec.sequential == "always_valid"
    comparisons = _family_size(dataset, metric, is_always_valid=is_always_valid)
    alpha = spec.fdr.alpha / comparisons
    if is_always_valid:
        return PowerTarget(alpha, power, spec.planned_units)
    is_harm_test = _is_uncorrected_guardrail(spec, metric) and spec.safeguards.guardrail_test
    if is_harm_test or (spec.fdr.side == "one" and not spec.metrics[metric].tests_non_inferiority):
        alpha *= 2
    if spec.correction(spec.family(metric)) == "by":
        alpha /= harmonic_number(comparisons)
    if spec.sequential == "group" and spec.end and timeline.start is not None and not is_harm_test:
        boundaries = planned_boundaries(timeline.day(timeline.closing(spec.end) - 1) - timeline.day(timeline.start) + 1)
        alpha = boundaries[max(len(boundaries) - 1 - (days_before_end or 0), 0)].nominal_alpha(alpha)
    return PowerTarget(alpha, power)


@dataclass(frozen=True)
class PowerCalculator:
    """Computes one metric's MDE, and the units and days needed to detect `lift` with the `target` power.

    For a non-inferiority test, `lift` is the worsening to rule out.
    `snapshots` says how a cumulative metric would grow in a new experiment. It is used only with `units_per_day`.
    """

    dataset: Dataset
    aggregates: Aggregates
    metric: str
    lift: float
    target: PowerTarget
    snapshots: Sequence[Snapshot] = ()

    def rows(self, units_per_day: float | None) -> list[PowerRow]:
        """Return a row for each estimator. With no `units_per_day`, units enter as they did in the data."""
        estimates = self._control_against_itself(self._moments).estimate_all(self.metric, 1)
        return [PowerRow.model_validate(self._row_fields(estimate.row, units_per_day)) for estimate in estimates]

    def row(self, estimator: str) -> PowerRow:
        """Return one estimator's row, at the observed enrolment rate."""
        estimate = self._control_against_itself(self._moments).estimate(self.metric, arm=1, estimator=estimator)
        return PowerRow.model_validate(self._row_fields(estimate.row, units_per_day=None))

    @property
    def _moments(self) -> ArmMoments:
        return self.aggregates.metrics[self.metric]

    @property
    def _metric(self) -> Metric:
        return self.dataset.spec.metrics[self.metric]

    def _design_for_lift(self, design: Design) -> Design:
        return design.for_non_inferiority() if self._metric.tests_non_inferiority else design

    def _row_fields(self, row: Effect, units_per_day: float | None) -> dict[str, object]:
        design, units = self._design(row), self._count_units(self._moments)
        fields: dict[str, object] = {
            "metric": row.metric,
            "estimator": row.estimator,
            "headline": row.headline,
            "comparisons": _family_size(self.dataset, self.metric, is_always_valid=bool(self.target.planned_units)),
            "role": self._metric.role,
            "margin": self._metric.margin if self._metric.tests_non_inferiority else None,
            "lift": self.lift,
            "units": units,
            "mean": row.mean_control,
        }
        if design is None:
            return {**fields, "reason": row.reason}
        is_one_sided = _detects_only_improvements(self.dataset.spec, self.metric)
        mde = design.detectable_lift(
            units, self.target, orient_to_better(1, self._metric.better) if is_one_sided else 1
        )
        fields |= {"detectable_lift": mde, "detectable_effect": mde and mde * abs(row.mean_control or 0)}
        design = self._design_for_lift(design)
        if self.lift > design.max_lift:
            return {**fields, "reason": "That lift would take the metric's rate above 100%."}
        needed = self.target.units_needed(design.units_per_z_squared(self.lift))
        if units_per_day:
            needed, days = self._plan_new_experiment(row.estimator, needed, units_per_day)
        else:
            days = self._days_at_observed_pace(row.estimator, needed)
        if not days:
            fields["reason"] = "The days needed depend on how fast units enter the experiment. Give --units-per-day."
        return {**fields, "units_needed": math.ceil(needed), "days_needed": days and math.ceil(days)}

    def _plan_new_experiment(self, estimator: str, needed: float, units_per_day: float) -> tuple[float, float | None]:
        """Return the units with a value, and the days, that a new experiment needs at an even pace of enrolment.

        `needed` is the sample size at the data's own variance, which stands unless the metric is cumulative.
        """
        spec = self.dataset.spec
        curve = self._sample_size_curve(estimator, {snapshot.mean_age: snapshot.moments for snapshot in self.snapshots})
        if not curve:
            parts = [spec.metrics[part] for part in spec.parts(self.metric)]
            window_days = max(to_microseconds(part.delay) + to_microseconds(part.window) for part in parts) / DAY
            proportion = self._proportion_with_value(self._moments)
            if window_days:
                proportion = self._count_units(self._moments) / self._count_closed_windows()
            return needed, math.ceil(needed) / proportion / units_per_day + window_days
        ages = [snapshot.mean_age for snapshot in self.snapshots]
        proportions = [self._proportion_with_value(snapshot.moments) for snapshot in self.snapshots]

        # At an even pace, the units' mean age is half of the experiment's.
        def units_after(days: float) -> float:
            return max(units_per_day * days * float(np.interp(days / 2, ages, proportions)), 1e-3)

        def spare_units_after(days: float) -> float:
            return self.target.spare_units(units_after(days), curve.units_per_z_squared(days / 2))

        days = find_zero_crossing(spare_units_after, 1e-3)
        return (units_after(days), days) if days else (needed, None)

    def _days_at_observed_pace(self, estimator: str, needed: float) -> float | None:
        """Return the days from the experiment's start until it has enough power, or None if that cannot be told."""
        by_day = {
            day: metrics[self.metric]
            for day, metrics in self.aggregates.metrics_by_day.items()
            if self.metric in metrics
        }
        if not by_day:
            return None
        first, last = min(by_day), max(by_day)
        units = {day: self._count_units(moments) for day, moments in by_day.items()}
        if needed <= units[last]:
            powered_since = last
            for day in sorted(by_day, reverse=True)[1:]:
                units_per_z_squared = self._units_per_z_squared(estimator, by_day[day])
                if units_per_z_squared is None or self.target.spare_units(units[day], units_per_z_squared) < 0:
                    break
                powered_since = day
            return (powered_since - first).days + 1

        # Beyond the data, units go on entering at the recent rate, and cumulative metrics go on growing.
        rate, unit_days = _recent_entry_rate(units), _cumulative_unit_days(units)
        curve = None
        if self.dataset.spec.is_cumulative(self.metric):
            by_age = {unit_days[day] / units[day]: moments for day, moments in by_day.items() if units[day]}
            curve = self._sample_size_curve(estimator, by_age)

        def spare_units_after(more_days: float) -> float:
            count = units[last] + rate * more_days
            if not curve:
                return count - needed
            total_days = unit_days[last] + (units[last] + rate * more_days / 2) * more_days
            return self.target.spare_units(count, curve.units_per_z_squared(total_days / count))

        more_days = find_zero_crossing(spare_units_after, 1)
        return (last - first).days + 1 + more_days if more_days else None

    def _sample_size_curve(self, estimator: str, by_age: dict[float, ArmMoments]) -> SampleSizeCurve | None:
        values = {age: self._units_per_z_squared(estimator, by_age[age]) for age in sorted(by_age)}
        points = [(age, value) for age, value in values.items() if value]
        return SampleSizeCurve.from_points(points) if points else None

    def _units_per_z_squared(self, estimator: str, moments: ArmMoments) -> float | None:
        """Return the sample size at which the lift equals one standard error, for units with these moments."""
        design = self._design(self._control_against_itself(moments).estimate(self.metric, 1, estimator).row)
        design = design and self._design_for_lift(design)
        return design.units_per_z_squared(self.lift) if design and self.lift <= design.max_lift else None

    def _control_against_itself(self, moments: ArmMoments) -> EffectFitter:
        """Return a fitter that compares control with a copy of itself, which has real variance and no effect."""
        control, moments = moments.arms[0], moments.without_ramp()
        if moments.phases and self.dataset.spec.units.strata:
            sizes, arms = moments.phases.sizes[:, 0], moments.phases.arms
            by_treatment = (moments.phases.weights(arm)[:, 0] for arm in range(1, arms))
            weights = next(filter(np.any, by_treatment), np.ones(len(sizes)))
            control = reweighted(moments.cells[::arms], weights, sizes)
        copies = ArmMoments(moments.layout, [control] * 2)
        return EffectFitter(
            self.dataset.spec, self.aggregates.with_variants(["control", "copy"]), copies, interim=False
        )

    def _design(self, row: Effect) -> Design | None:
        """Return the variance and allocation for the power formulas, from a comparison of control with itself."""
        if row.lift_se is None or row.mean_control is None:
            return None
        spec, summary = self.dataset.spec, self.aggregates.summaries[self.metric]
        control_allocation, *treatment_allocations = self.dataset.allocation.values()
        is_rate = summary.is_proportion and spec.metrics[self.metric].is_a_mean and row.mean_control < 1
        if spec.units.strata and len(self._moments.arms) == len(self.dataset.allocation):
            # Weighting the strata raises each arm's variance by its `unevenness`. `lift_se` includes control's.
            by_stratum = self._moments.without_ramp()
            pairs = ((by_stratum.reweighted_for(arm), arm) for arm in range(1, len(by_stratum.arms)))
            treatment_allocations = [
                allocation * arms[0].unevenness / arms[arm].unevenness
                for allocation, (arms, arm) in zip(treatment_allocations, pairs, strict=True)
            ]
        return Design(
            relative_variance=row.lift_se**2 * row.n_control / 2,
            control_allocation=control_allocation,
            treatment_allocation=min(treatment_allocations),
            control_rate=row.mean_control if is_rate else None,
            skewness=self.aggregates.skewness[self.metric] if spec.safeguards.skew else 0,
            uses_saddlepoint=allows_saddlepoint(spec, self.metric, summary)
            and not (row.estimator == "weighted" or self.target.planned_units or self._moments.is_phased),
            mean_sign=math.copysign(1, row.mean_control),
        )

    def _count_units(self, moments: ArmMoments) -> int:
        """Return the number of units, over all arms, that have a value of the metric."""
        return sum(arm.count(moments.layout.metrics[self.metric].plain.outcome) for arm in moments.arms)

    def _count_closed_windows(self) -> int:
        """Return the number of units that were exposed early enough for the metric's conversion windows to close."""
        now, defined = Looks.of(self.dataset.timeline), define_event_metrics(self.dataset)
        parts = [
            replace(defined[part], onset=EXPOSURE) for part in self.dataset.spec.parts(self.metric) if part in defined
        ]
        return self.aggregates.units.request_events(
            lambda logs: int(np.all([part.first_look(logs, now) == 0 for part in parts], axis=0).sum()),
            reads_events=False,
        )()

    def _proportion_with_value(self, moments: ArmMoments) -> float:
        control, layout = moments.arms[0], moments.layout
        return control.count(layout.metrics[self.metric].plain.outcome) / control.count(
            layout.column_of_all_units(self.metric)
        )


def _recent_entry_rate(units: dict[date, int]) -> float:
    """Return the new units per day in the last week. Frequent visitors enter first, so the overall rate is too high."""
    last = max(units)
    since = max((day for day in units if (last - day).days >= RECENT_DAYS), default=min(units))
    return (units[last] - units[since]) / max((last - since).days, 1)


def _cumulative_unit_days(units: dict[date, int]) -> dict[date, float]:
    """Return the days that all units together have spent in the experiment, by the end of each day."""
    days, counts = np.array([day.toordinal() for day in units]), np.array([0, *units.values()])
    unit_days = np.cumsum(np.diff(days, prepend=days[0] - 1) * (counts[1:] + counts[:-1]) / 2)
    return dict(zip(units, unit_days.tolist(), strict=True))
