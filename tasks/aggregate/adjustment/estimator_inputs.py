"""Describes what one metric's estimators need from each unit."""

from dataclasses import dataclass, field

from liftsift.spec import Metric
from liftsift.tasks.aggregate.adjustment.covariates import Covariate
from liftsift.tasks.aggregate.adjustment.poststratification import Poststrata
from liftsift.tasks.aggregate.unit_values import UnitValue
from liftsift.tasks.aggregate.variance_weighting import Weighting


@dataclass(frozen=True)
class EstimatorInputs:
    """The inputs of one metric's estimators. Those that do not apply are None."""

    name: str
    metric: Metric
    outcome: UnitValue
    denominator: UnitValue | None = None
    members: UnitValue | None = None
    """Which units count for the metric, if not all do on every day."""
    covariates: list[Covariate] | None = None
    """For CUPED."""
    covariates_in_strata: list[Covariate] = field(default_factory=list)
    """The covariates with the pre-period's not winsorized, because variance strata already set extreme units apart."""
    poststrata: Poststrata | None = None
    weighting: Weighting | None = None
    activated: UnitValue | None = None
    """In a triggered analysis, which units activated."""
    without_activation: UnitValue | None = None
    """In a triggered analysis, the outcome over all exposed units, if the effect can be diluted to those."""
