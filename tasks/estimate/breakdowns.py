"""Unadjusted estimates for a metric's breakdowns: by funnel step, by day since exposure, and by a column's values."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from liftsift.formatting import quote
from liftsift.results.breakdowns import DaySinceExposure, FunnelStep, Split
from liftsift.spec import Spec
from liftsift.stats.testing.p_values import bh_q_values
from liftsift.stats.testing.sequential import e_bh
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.aggregate.moments.breakdowns import BreakdownPart
from liftsift.tasks.estimate.effect_rows import EffectFitter

Row = dict[str, Any]


@dataclass(frozen=True)
class BreakdownFitter:
    """Estimates each part of a breakdown as if it were a metric of its own."""

    spec: Spec
    aggregates: Aggregates
    interim: bool

    def funnel_steps(self) -> Iterator[FunnelStep]:
        """Yield the effect on reaching each funnel step, with each arm's conversion rate from the step before."""
        step_parts = [part for part in self.aggregates.breakdown_parts if isinstance(part.key, int)]
        for metric, rows in self._estimate_parts(step_parts):
            previous: Row = {"mean_control": 1.0, "mean_treatment": 1.0}
            for (step_number, row), step in zip(rows.items(), self.spec.metrics[metric].steps, strict=True):
                fields = {**row, "step": step_number}
                fields["description"] = step.where or f"Any event in {quote(step.events)}"
                for side in ("control", "treatment"):
                    reached, reached_previous = row[f"mean_{side}"], previous[f"mean_{side}"]
                    if reached is not None and reached_previous:
                        fields[f"rate_{side}"] = reached / reached_previous
                yield FunnelStep.model_validate(fields)
                previous = row

    def days_since_exposure(self) -> Iterator[DaySinceExposure]:
        """Yield the effect on each day since a unit's exposure."""
        for _, rows in self._estimate_parts(self.aggregates.by_days_since_exposure):
            for day, row in rows.items():
                yield DaySinceExposure.model_validate({**row, "day": day})

    def splits(self) -> Iterator[Split]:
        """Yield the effect for each value of a split column. The FDR is controlled per metric and variant."""
        level_parts = [part for part in self.aggregates.breakdown_parts if isinstance(part.key, str)]
        for _, rows in self._estimate_parts(level_parts):
            self._mark_significant([row for row in rows.values() if row["p_value"] is not None])
            for level, row in rows.items():
                yield Split.model_validate({**row, "level": level, "significant": bool(row["significant"])})

    def _mark_significant(self, family: list[Row]) -> None:
        """Set each row's `q_value` and `significant`: by BH at a final analysis, and by e-BH at an interim one."""
        if not family:
            return
        alpha = self.spec.fdr.alpha
        q_values = bh_q_values(np.array([row["p_value"] for row in family]))
        if self.interim:
            is_significant = e_bh(np.array([row["e_value"] for row in family]), alpha=alpha)
        else:
            is_significant = q_values <= alpha
        for row, q_value, significant in zip(family, q_values.tolist(), is_significant.tolist(), strict=True):
            row.update(q_value=q_value, significant=significant)

    def _estimate_parts(self, parts: list[BreakdownPart]) -> Iterator[tuple[str, dict[int | str, Row]]]:
        """Yield, for each metric and variant, the metric's name and a two-sided estimate for each part's key."""
        two_sided = self.spec.with_two_sided_tests()
        by_metric: dict[str, dict[int | str, EffectFitter]] = {}
        for part in parts:
            fitter = EffectFitter(two_sided, self._as_whole_metric(part), part.moments, self.interim)
            by_metric.setdefault(part.metric, {})[part.key] = fitter
        for metric, fitters in by_metric.items():
            for arm in range(1, len(self.aggregates.variants)):
                rows = {key: fitter.estimate(metric, arm, "plain").row.model_dump() for key, fitter in fitters.items()}
                yield metric, rows

    def _as_whole_metric(self, part: BreakdownPart) -> Aggregates:
        """Return the aggregates with the part's distribution in place of its metric's."""
        skewness = max(self.aggregates.skewness[part.metric], abs(part.summary.skewness or 0))
        return replace(self.aggregates, summaries={part.metric: part.summary}, skewness={part.metric: skewness})
