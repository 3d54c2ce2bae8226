"""Stage 6: who was affected, and the posteriors. These take a further look at the units in the engine."""

from dataclasses import dataclass, field
from pathlib import Path

from liftsift.results import Check
from liftsift.results.heterogeneity import Factor, Posterior, Slope, Subgroup
from liftsift.tasks.explore.factor_selection import find_factors
from liftsift.tasks.explore.forests.fit_forests import Forests, fit_forests
from liftsift.tasks.explore.forests.unit_effects import export, predict
from liftsift.tasks.explore.posteriors import find_posteriors
from liftsift.tasks.explore.subgroups import find_subgroups

__all__ = ["Explored", "export", "find_factors", "find_posteriors", "find_subgroups", "fit_forests", "predict"]


@dataclass
class Explored:
    subgroups: list[Subgroup] = field(default_factory=list)
    factors: list[Factor] = field(default_factory=list)
    slopes: list[Slope] = field(default_factory=list)
    posteriors: list[Posterior] = field(default_factory=list)
    forests: Forests = field(default_factory=Forests)
    unit_effects: Path | None = None
    checks: list[Check] = field(default_factory=list)
