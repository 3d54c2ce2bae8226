"""How a metric enters the search for who was affected. It is adjusted where its headline is, and never weighted."""

from sqlglot import exp

from liftsift.spec import Spec
from liftsift.tasks.aggregate import Aggregates, Recipe
from liftsift.tasks.aggregate.adjustment import residual_skewness
from liftsift.tasks.aggregate.adjustment.covariates import Covariate


def adjustment(spec: Spec, recipe: Recipe) -> tuple[str, list[Covariate]]:
    """The estimator's name, and its covariates."""
    asked = spec.estimator(recipe.name)
    estimator = spec.without_weights(recipe.name) if asked == "weighted" else asked
    return estimator, {"adjusted": recipe.covariates, "stratified": recipe.cells}.get(estimator) or []


def residual(spec: Spec, aggregates: Aggregates, name: str) -> exp.Expr:
    summarised = aggregates.metrics[name]
    columns = getattr(summarised.layout.metrics[name], adjustment(spec, aggregates.recipes[name])[0])
    return residual_skewness.residual(summarised, columns.outcome, columns.covariates)
