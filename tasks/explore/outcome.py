"""How a metric enters the search for who was affected. It is adjusted where its headline is, and never weighted."""

import numpy as np
from sqlglot import exp

from liftsift.spec import Spec
from liftsift.stats.projection import Projection
from liftsift.tasks.aggregate import Aggregates, Recipe
from liftsift.tasks.engine import sql


def adjustment(spec: Spec, recipe: Recipe) -> tuple[str, list[exp.Expr]]:
    """The estimator's name, and its covariates."""
    asked = spec.estimator(recipe.name)
    if asked == "weighted":
        asked = "adjusted" if recipe.metric.adjust and recipe.covariates is not None else "plain"
    covariates = {"adjusted": recipe.covariates, "stratified": recipe.cells}.get(asked) or []
    return asked, [each.value for each in covariates if not each.redundant]


def residual(spec: Spec, aggregates: Aggregates, name: str) -> exp.Expr:
    """The metric less what its covariates predict. One prediction serves all arms, so no effect is changed."""
    recipe, summarised = aggregates.recipes[name], aggregates.metrics[name]
    estimator, covariates = adjustment(spec, recipe)
    columns = getattr(summarised.layout.metrics[name], estimator)
    fit = Projection.of(summarised.pooled, columns.outcome, np.array(columns.covariates, dtype=np.int64))
    value = sql(f"y{recipe.index}")
    for covariate, centre, slope in zip(covariates, fit.centre, fit.slopes, strict=True):
        part = sql("$slope * ($x - $centre)", slope=float(slope), x=covariate, centre=float(centre))
        value = exp.Sub(this=value, expression=part)
    return value
