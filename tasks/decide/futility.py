"""Find the variants of a running experiment that are unlikely ever to ship."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from liftsift.formatting import format_exact, join_names
from liftsift.results import Decision
from liftsift.stats.testing.futility import information_fraction, predictive_power
from liftsift.tasks.decide.metric_status import guardrail_status, orient_to_better
from liftsift.tasks.decide.verdict_timing import find_start
from liftsift.tasks.decide.withhold_verdicts import DataQualityWarning
from liftsift.tasks.estimate import FittedEffect, Headlines
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import DAY, to_microseconds

MIN_ELAPSED, MAX_CHANCE = 0.5, 0.05
# The final analysis needs a little more than the ordinary critical z-value: 2.1 in place of 1.96.
CORRECTION_ALLOWANCE = 0.14


def mark_if_futile(
    dataset: Dataset, headlines: Headlines, warnings: list[DataQualityWarning], decision: Decision
) -> Decision:
    """Mark a decision as futile, and say why, unless a suspected problem in the data could be hiding a gain."""
    if dataset.timeline.look != "interim" or decision.withheld or decision.verdict in ("ship", "invalid"):
        return decision
    reason = _FutilityRule(dataset, headlines, decision.variant).find_reason()
    for warning in warnings:
        rules = (_FutilityRule(dataset, scenario.headlines, decision.variant) for scenario in warning.scenarios)
        if warning.applies_to_undecided and not (warning.scenarios and all(rule.find_reason() for rule in rules)):
            return decision
    if not reason:
        return decision
    advice = f" Going on is futile, because {reason}. Consider stopping this variant."
    return decision.model_copy(
        update={"futile": True, "why": decision.why + advice if decision.verdict == "keep_running" else decision.why}
    )


@dataclass(frozen=True)
class _FutilityRule:
    dataset: Dataset
    headlines: Headlines
    variant: str

    def find_reason(self) -> str | None:
        """Return a clause on why the variant is futile, or None if it is not.

        It is futile if any non-inferiority test is unlikely to pass, or if it needs a gain and no metric can give one.
        """
        spec, chance = self.dataset.spec, f"under {format_exact(100 * MAX_CHANCE)}%"
        estimates = [self.headlines.fitted[name, self.variant] for name in spec.primary]
        if any(map(self._is_unlikely_to_pass, estimates)):
            return f"its chance of being shown to stay within the margin by `end` is {chance}"
        if all(spec.metrics[name].margin for name in spec.primary):
            return None
        open_questions = [estimate for estimate in estimates if not self._rules_out_worthwhile_gain(estimate)]
        if not open_questions:
            gains = dict.fromkeys(
                f"{format_exact(100 * (spec.metrics[name].worthwhile or 0))}%" for name in spec.primary
            )
            return f"a worthwhile gain ({join_names(gains)}) is ruled out"
        if all(self._is_unlikely_to_gain(estimate) for estimate in open_questions):
            return f"its chance of a significant gain by `end` is {chance}"
        return None

    def _rules_out_worthwhile_gain(self, estimate: FittedEffect) -> bool:
        row, metric = estimate.row, self.dataset.spec.metrics[estimate.row.metric]
        gains = [orient_to_better(bound, metric.better) for bound in (row.lift_low, row.lift_high) if bound is not None]
        return bool(metric.worthwhile and gains and max(gains) < metric.worthwhile)

    def _is_unlikely_to_gain(self, estimate: FittedEffect) -> bool:
        name, test = estimate.row.metric, estimate.test
        better = self.dataset.spec.metrics[name].better
        return test is not None and self._is_unlikely(name, orient_to_better(test.inference.z, better))

    def _is_unlikely_to_pass(self, estimate: FittedEffect) -> bool:
        spec, row = self.dataset.spec, estimate.row
        metric = spec.metrics[row.metric]
        if not (metric.margin and row.lift_se) or guardrail_status(row, metric, spec.fdr.alpha) == "holds":
            return False
        above_margin = orient_to_better(row.lift or 0, metric.better) + metric.margin
        return self._is_unlikely(row.metric, above_margin / row.lift_se)

    def _is_unlikely(self, metric: str, z: float) -> bool:
        fdr, fraction = self.dataset.spec.fdr, self._information_fraction(metric)
        is_one_sided = fdr.side == "one" and not self.dataset.spec.metrics[metric].margin
        critical_z = CORRECTION_ALLOWANCE - float(special.ndtri(fdr.alpha if is_one_sided else fdr.alpha / 2))
        return fraction > 0 and predictive_power(z, fraction, critical_z) < MAX_CHANCE

    def _information_fraction(self, metric: str) -> float:
        """Return how much of the final information is in by the last midnight, or 0 if it is too soon to tell."""
        spec, timeline, start = self.dataset.spec, self.dataset.timeline, find_start(self.dataset)
        if start is None or not spec.end:
            return 0.0
        first, entries = timeline.day(start), self.dataset.cohort.entries
        days = timeline.day(timeline.cutoff) - first
        planned_days = timeline.wall_clock(timeline.closing(spec.end)) / DAY - first
        if days < MIN_ELAPSED * planned_days:
            return 0.0
        by_day = np.bincount(np.maximum(entries.day - first, 0), entries.counts.sum(axis=1), days)[:days]
        parts = [spec.metrics[part] for part in spec.parts(metric)]
        window = max(to_microseconds(part.delay) + to_microseconds(part.window) for part in parts) / DAY
        return information_fraction(
            by_day.astype(float), planned_days, window=window, is_cumulative=spec.is_cumulative(metric)
        )
