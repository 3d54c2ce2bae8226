"""Tests of whether assignment looks random: the arms' sizes, and their covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from liftsift.stats.delta import satterthwaite, standard_error
from liftsift.stats.effects import Columns, compare
from liftsift.stats.inference import two_sided_p
from liftsift.stats.moments import Moments


@dataclass(frozen=True)
class Imbalance:
    p_value: float
    standardised: float


def sample_ratio_p(counts: Sequence[int], weights: Sequence[float]) -> float:
    """Pearson's test of the arms' sizes against planned weights. Any unit in an arm of weight zero refutes the plan."""
    observed, planned = np.array(counts, dtype=float), np.array(weights, dtype=float)
    live = planned > 0
    if observed[~live].any():
        return 0.0
    if live.sum() < 2 or not observed.any():
        return 1.0
    expected = observed.sum() * planned[live] / planned.sum()
    return float(special.chdtrc(live.sum() - 1, np.sum((observed[live] - expected) ** 2 / expected)))


def excess_p(count: int, trials: int, rate: float) -> float:
    """The chance of at least this many events, were their rate as stated."""
    return float(special.bdtrc(count - 1, trials, rate)) if count else 1.0


def imbalance(arms: Sequence[Moments], arm: int, column: int) -> Imbalance | None:
    """How far a covariate's mean in `arm` is from control's. None where it is constant or the arms are too small."""
    control, treatment = arms[0], arms[arm]
    if min(control.clusters(column), treatment.clusters(column)) < 2:
        return None
    sizes = np.array([control.count(column), treatment.count(column)])
    comparison = compare(arms, arm, Columns(column))
    difference = comparison.effect.value
    within = control.products[column, column] + treatment.products[column, column]
    spread = np.sqrt((within + difference**2 * sizes.prod() / sizes.sum()) / (sizes.sum() - 1))
    if not spread:
        return None
    # Welch's error alone is far too small when a rare covariate happens to miss the smaller arm.
    welch, pooled = standard_error(arms, comparison.effect), spread * np.sqrt(np.sum(1 / sizes))
    dof = satterthwaite(arms, comparison.effect, comparison.dof) if welch else comparison.dof[[0, arm]].sum()
    return Imbalance(two_sided_p(difference / max(welch, pooled), dof), float(difference / spread))
