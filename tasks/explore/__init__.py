"""The exploration stage: heterogeneous effects (subgroups, factors, forests) and Bayesian posteriors.

Unlike estimation, these make further passes over the blocks of units.
"""

from dataclasses import dataclass, field
from pathlib import Path

from liftsift.results import Check
from liftsift.results.heterogeneity import Factor, Posterior, Slope, Subgroup
from liftsift.tasks.explore.factor_selection import find_factors
from liftsift.tasks.explore.forests.fit_forests import Forests, fit_forests
from liftsift.tasks.explore.forests.unit_effects import export_unit_effects, predict_unit_effects
from liftsift.tasks.explore.posteriors import find_posteriors
from liftsift.tasks.explore.subgroups import find_subgroups

__all__ = [
    "Exploration",
    "export_unit_effects",
    "find_factors",
    "find_posteriors",
    "find_subgroups",
    "fit_forests",
    "predict_unit_effects",
]


@dataclass
class Exploration:
    """The results of the exploration stage. Each part stays empty unless the spec asks for it."""

    subgroups: list[Subgroup] = field(default_factory=list)
    factors: list[Factor] = field(default_factory=list)
    slopes: list[Slope] = field(default_factory=list)
    posteriors: list[Posterior] = field(default_factory=list)
    forests: Forests = field(default_factory=Forests)
    unit_effects: Path | None = None
    checks: list[Check] = field(default_factory=list)
