"""The outcome on which heterogeneous effects are estimated: adjusted like the headline estimate, but never weighted."""

from sqlglot import exp

from liftsift.spec import Spec
from liftsift.tasks.aggregate import Aggregates, EstimatorInputs
from liftsift.tasks.aggregate.adjustment import residual_skewness
from liftsift.tasks.aggregate.adjustment.covariates import Covariate


def unweighted_adjustment(spec: Spec, inputs: EstimatorInputs) -> tuple[str, list[Covariate]]:
    """Return the name of the metric's estimator without variance weighting, and the covariates that it adjusts for."""
    requested = spec.estimator(inputs.name)
    estimator = spec.unweighted_estimator(inputs.name) if requested == "weighted" else requested
    return estimator, {"adjusted": inputs.covariates, "stratified": inputs.cells}.get(estimator) or []


def adjusted_outcome_sql(spec: Spec, aggregates: Aggregates, metric: str) -> exp.Expr:
    """Return SQL for a unit's metric value minus the part that its covariates predict."""
    moments = aggregates.metrics[metric]
    estimator, _ = unweighted_adjustment(spec, aggregates.estimator_inputs[metric])
    columns = getattr(moments.layout.metrics[metric], estimator)
    return residual_skewness.residual(moments, columns.outcome, columns.covariates)
