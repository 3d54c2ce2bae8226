"""Stage 5: which effects are real, and what to do about each variant."""

import logging
from dataclasses import dataclass

import numpy as np

from liftsift.results import Check, Decision, Effect
from liftsift.spec import Spec
from liftsift.stats.inference import bh_q_values
from liftsift.stats.sequential import e_bh
from liftsift.tasks.test.verdicts import decide

__all__ = ["Tested", "discoveries", "run_tests"]

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tested:
    effects: list[Effect]
    decisions: list[Decision]


def discoveries(spec: Spec, rows: list[Effect], *, interim: bool = False) -> list[bool]:
    """Which of the rows that have a p-value are significant."""
    tested = [row for row in rows if row.p_value is not None]
    if interim:
        return list(e_bh(np.array([row.e_value for row in tested]), alpha=spec.fdr.alpha))
    return list(bh_q_values(np.array([row.p_value for row in tested])) <= spec.fdr.alpha) if tested else []


def run_tests(spec: Spec, effects: list[Effect], checks: list[Check], *, interim: bool) -> Tested:
    """The family is every headline estimate that has a p-value, over all metrics and variants."""
    family = [index for index, row in enumerate(effects) if row.headline and row.p_value is not None]
    marked = [row.model_copy(update={"significant": False}) if row.headline else row for row in effects]
    if family:
        q_values = bh_q_values(np.array([effects[index].p_value for index in family]))
        significant = discoveries(spec, [effects[index] for index in family], interim=interim)
        for index, q_value, found in zip(family, q_values, significant, strict=True):
            marked[index] = effects[index].model_copy(update={"q_value": float(q_value), "significant": bool(found)})
    log.info("%d of %d comparisons are significant", sum(bool(row.significant) for row in marked), len(family))
    headlines = [row for row in marked if row.headline]
    decisions = [
        decide(variant, [row for row in headlines if row.variant == variant], spec, checks, interim=interim)
        for variant in dict.fromkeys(row.variant for row in headlines)
    ]
    return Tested(marked, decisions)
