"""Plain estimates of a metric's parts: a funnel's steps, a split's levels, and the days since exposure."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from liftsift.formatting import quoted
from liftsift.results.breakdowns import DaySinceExposure, FunnelStep, Split
from liftsift.spec import Spec
from liftsift.stats.testing.p_values import bh_q_values
from liftsift.stats.testing.sequential import e_bh
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.aggregate.metrics.breakdowns import Part
from liftsift.tasks.estimate.effect_rows import Fitter

Row = dict[str, Any]


@dataclass(frozen=True)
class PartFitter:
    spec: Spec
    aggregates: Aggregates
    interim: bool

    def funnel_steps(self) -> Iterator[FunnelStep]:
        for name, rows in self._fitted([each for each in self.aggregates.parts if isinstance(each.key, int)]):
            before: Row = {"mean_control": 1.0, "mean_treatment": 1.0}
            for (number, row), step in zip(rows.items(), self.spec.metrics[name].steps, strict=True):
                means = {side: (row[f"mean_{side}"], before[f"mean_{side}"]) for side in ("control", "treatment")}
                rates = {f"rate_{side}": own / last for side, (own, last) in means.items() if own is not None and last}
                description, before = step.where or f"Any event in {quoted(step.events)}", row
                yield FunnelStep.model_validate({**row, **rates, "step": number, "description": description})

    def days(self) -> Iterator[DaySinceExposure]:
        for _, rows in self._fitted(self.aggregates.ages):
            yield from (DaySinceExposure.model_validate({**row, "day": day}) for day, row in rows.items())

    def splits(self) -> Iterator[Split]:
        """A metric's levels in one variant are a family."""
        alpha = self.spec.fdr.alpha
        for _, rows in self._fitted([each for each in self.aggregates.parts if isinstance(each.key, str)]):
            if tested := [row for row in rows.values() if row["p_value"] is not None]:
                q_values = bh_q_values(np.array([row["p_value"] for row in tested]))
                found = (
                    e_bh(np.array([row["e_value"] for row in tested]), alpha=alpha)
                    if self.interim
                    else q_values <= alpha
                )
                for row, q_value, significant in zip(tested, q_values.tolist(), found.tolist(), strict=True):
                    row |= {"q_value": q_value, "significant": significant}
            for level, row in rows.items():
                yield Split.model_validate({**row, "level": level, "significant": bool(row["significant"])})

    def _fitted(self, parts: list[Part]) -> Iterator[tuple[str, dict[int | str, Row]]]:
        """For each metric and variant, its rows by their keys. All are tested on both sides."""
        spec = self.spec.model_copy(update={"fdr": self.spec.fdr.model_copy(update={"side": "two"})})
        for name in dict.fromkeys(part.metric for part in parts):
            fitters = {
                part.key: Fitter(spec, self._with(part), part.summarised, self.interim)
                for part in parts
                if part.metric == name
            }
            for arm in range(1, len(self.aggregates.variants)):
                yield name, {key: each.estimate(name, arm, "plain").row.model_dump() for key, each in fitters.items()}

    def _with(self, part: Part) -> Aggregates:
        """As if the part were the whole metric."""
        skewness = max(self.aggregates.skewness[part.metric], abs(part.summary.skewness or 0))
        return replace(self.aggregates, summaries={part.metric: part.summary}, skewness={part.metric: skewness})
