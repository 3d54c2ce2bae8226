"""Stage 5: which effects are real, and what to do about each variant."""

import logging
from dataclasses import dataclass

import numpy as np

from liftsift.results import Check, Decision, Effect, Hypothesis, Testing
from liftsift.spec import Spec
from liftsift.stats.arrays import Bools, Floats
from liftsift.stats.inference import bh_q_values
from liftsift.stats.multiplicity import CUTOFFS, interval_levels
from liftsift.stats.sequential import e_bh
from liftsift.tasks.fit import Family, Fit
from liftsift.tasks.test.selection import Selection, select
from liftsift.tasks.test.standing import gain
from liftsift.tasks.test.verdicts import decide

__all__ = ["Tested", "run_tests"]

log = logging.getLogger(__name__)

COMPARED = ("none", "bh", "dbh")


@dataclass(frozen=True)
class Tested:
    effects: list[Effect]
    decisions: list[Decision]
    testing: Testing
    family: list[Hypothesis]


def run_tests(spec: Spec, fitted: Fit, checks: list[Check], *, interim: bool) -> Tested:
    """The family is every headline estimate that has a p-value, over all metrics and variants."""
    family = fitted.family
    rows = [row for row in fitted.effects if row.headline and (row.metric, row.variant) in family.tests]
    finder = _Finder(spec, family, rows)
    selections = (
        {} if interim or not rows else {each: finder.at_final_look(each) for each in {*COMPARED, spec.fdr.method}}
    )
    chosen = selections.get(spec.fdr.method) or finder.at_interim_look()
    worsened = finder.harms(chosen, interim=interim)
    significant = chosen.rejected & (finder.scores > 0) if spec.fdr.side == "one" else chosen.rejected
    log.info("%d of %d comparisons are significant", significant.sum(), len(rows))

    q_values = bh_q_values(np.array([row.p_value for row in rows])) if rows else np.zeros(0)
    updates = {
        key: {"q_value": float(q), "significant": bool(found), "worsened": bool(worse), **test.bounds(level, "fcr_")}
        for (key, test), q, found, worse, level in zip(
            family.tests.items(), q_values, significant, worsened, chosen.levels, strict=True
        )
    }
    untested = {"significant": False, "worsened": False}
    effects = [
        row.model_copy(update=updates.get((row.metric, row.variant), untested)) if row.headline else row
        for row in fitted.effects
    ]
    headlines = [row for row in effects if row.headline]
    return Tested(
        effects=effects,
        decisions=[
            decide(variant, [row for row in headlines if row.variant == variant], spec, checks, interim=interim)
            for variant in dict.fromkeys(row.variant for row in headlines)
        ],
        testing=Testing(
            method="e_bh" if interim else spec.fdr.method,
            side=spec.fdr.side,
            gamma=chosen.gamma,
            pruned=chosen.pruned,
            correlation=np.round(family.correlation, 6).tolist(),
        ),
        family=[
            Hypothesis(
                metric=metric,
                variant=variant,
                z=test.uncertainty.z,
                **{
                    "uncorrected" if each == "none" else each: bool(selections[each].rejected[index])
                    if selections
                    else None
                    for each in COMPARED
                },
            )
            for index, ((metric, variant), test) in enumerate(family.tests.items())
        ],
    )


class _Finder:
    """`scores` are the z-values turned so that each metric's better direction is up."""

    def __init__(self, spec: Spec, family: Family, rows: list[Effect]) -> None:
        self._spec, self._rows = spec, rows
        signs = np.array([gain(1, spec.metrics[row.metric].better) for row in rows])
        self.scores: Floats = signs * [test.uncertainty.z for test in family.tests.values()]
        self._correlation = family.correlation * np.outer(signs, signs)

    def at_final_look(self, method: str) -> Selection:
        side = self._spec.fdr.side
        return select(self.scores, self._correlation, method, "two" if side == "two" else "right", self._spec)

    def at_interim_look(self) -> Selection:
        if not self._rows:
            return Selection(np.zeros(0, dtype=bool), np.zeros(0))
        e_values, alpha = np.array([row.e_value for row in self._rows]), self._spec.fdr.alpha
        rejected = e_bh(e_values, alpha=alpha)
        return Selection(rejected, interval_levels(1 / e_values, rejected, CUTOFFS["bh"](e_values, alpha)))

    def harms(self, chosen: Selection, *, interim: bool) -> Bools:
        """One-sided tests look only for gains. So that no harm ships unseen, the same method looks the other way."""
        if interim or self._spec.fdr.side == "two" or not self._rows:
            return np.asarray(chosen.rejected & (self.scores < 0))
        return select(-self.scores, self._correlation, self._spec.fdr.method, "right", self._spec).rejected
