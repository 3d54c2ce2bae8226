"""The outcome on which heterogeneous effects are estimated: adjusted like the headline estimate, but never weighted."""

from liftsift.spec import Spec
from liftsift.tasks.aggregate import Aggregates, EstimatorInputs
from liftsift.tasks.aggregate.adjustment import residual_skewness
from liftsift.tasks.aggregate.adjustment.covariates import Covariate
from liftsift.tasks.aggregate.unit_values import UnitValue


def unweighted_adjustment(spec: Spec, inputs: EstimatorInputs) -> tuple[str, list[Covariate]]:
    """Return the name of the metric's estimator without variance weighting, and the covariates that it adjusts for."""
    requested = spec.estimator(inputs.name)
    estimator = spec.unweighted_estimator(inputs.name) if requested == "weighted" else requested
    if estimator == "stratified" and inputs.poststrata:
        return estimator, inputs.poststrata.indicators
    return estimator, (inputs.covariates or []) if estimator == "adjusted" else []


def adjusted_outcome(spec: Spec, aggregates: Aggregates, metric: str) -> UnitValue:
    """Return a unit's metric value minus the part that its covariates predict."""
    moments = aggregates.metrics[metric]
    estimator, _ = unweighted_adjustment(spec, aggregates.estimator_inputs[metric])
    columns = getattr(moments.layout.metrics[metric], estimator)
    return residual_skewness.residual(moments, columns.outcome, columns.covariates)
