"""What a readout says about weighting: how it was done, whether it pays, and whether it can be trusted."""

from collections.abc import Iterator
from dataclasses import asdict
from statistics import fmean

from liftsift.formatting import counted, p_statement, percent, quoted
from liftsift.results import BacktestPoint, Check, Effect, Sensitivity, VarianceModel, WeightingInfo, doubting
from liftsift.spec import Spec
from liftsift.tasks.aggregate import Aggregates, Recipe, Summary
from liftsift.tasks.estimate.effect_rows import DISAGREEMENT_LEVEL

# Weighting assumes a shared effect. It must remove this share of the remaining variance to be worth that.
WORTHWHILE = 0.1


def advice(aggregates: Aggregates, effects: list[Effect], gains: list[Sensitivity]) -> list[WeightingInfo]:
    rows = []
    for name, recipe in aggregates.recipes.items():
        if plan := recipe.weighting:
            reasons = [row.reason for row in effects if (row.metric, row.estimator, row.se) == (name, "weighted", None)]
            own = [gain for gain in gains if gain.metric == name]
            recommended, why = (
                (False, plan.fallback or reasons[0])
                if plan.fallback or reasons
                else _pays(recipe, aggregates.summaries[name], own)
            )
            rows.append(
                WeightingInfo(
                    metric=name,
                    model=plan.model,
                    weights=recipe.metric.weights,
                    scale=recipe.metric.scale,
                    quantiles=plan.quantiles,
                    strata=plan.strata or None,
                    cv=plan.cv,
                    backtest_days=plan.backtest.days if plan.backtest else None,
                    recommended=recommended,
                    why=" ".join([str(why), *plan.notes]),
                )
            )
    return rows


def _pays(recipe: Recipe, summary: Summary, gains: list[Sensitivity]) -> tuple[bool, str]:
    """Judged by variances and by agreement, never by which estimate is the larger or the more significant."""
    left: dict[str, float] = {}
    for estimator in {gain.estimator for gain in gains}:
        left[estimator] = fmean(1 - gain.variance_removed for gain in gains if gain.estimator == estimator)
    if "weighted" not in left:
        return False, "The plain estimate has no standard error to compare with."
    rival = "adjusted" if "adjusted" in left else "plain"
    further = 1 - left["weighted"] / left[rival]
    if further < WORTHWHILE:
        return False, f"Weighting gains too little over `{rival}`."
    finding = f"Weighting removes {percent(further)} of the variance that `{rival}` leaves"
    if any(_disagrees(gain) for gain in gains):
        return False, f"{finding}, but it changes the answer: light and heavy users respond differently."
    if summary.is_proportion:
        return False, f"{finding}, but it leans on the units whose share has the least room to rise."
    tried = recipe.weighting.backtest if recipe.weighting else None
    if tried and 1 - tried.gains[tried.choice].variance_removed > (1 - WORTHWHILE) * (
        1 - tried.unweighted.variance_removed
    ):
        return False, f"{finding}, but the backtest does not bear that out."
    if recipe.metric.scale == "absolute" and not (tried and abs(tried.gains[tried.choice].percent_bias) < 5):
        return False, f"{finding}, but on the absolute scale that holds only for an effect of one size in all units."
    return True, f"{finding}{', and the backtest agrees' if tried else ''}."


def _disagrees(gain: Sensitivity) -> bool:
    return gain.disagreement_p is not None and gain.disagreement_p < DISAGREEMENT_LEVEL


def variance_models(aggregates: Aggregates) -> list[VarianceModel]:
    return [
        VarianceModel(metric=name, model=model, **asdict(accuracy))
        for name, recipe in aggregates.recipes.items()
        if recipe.weighting and recipe.weighting.backtest
        for model, accuracy in recipe.weighting.backtest.accuracies.items()
    ]


def backtest_points(aggregates: Aggregates) -> list[BacktestPoint]:
    return [
        BacktestPoint(metric=name, model=model, quantiles=count, chosen=(model, count) == tried.choice, **asdict(gain))
        for name, recipe in aggregates.recipes.items()
        if recipe.weighting and (tried := recipe.weighting.backtest)
        for (model, count), gain in [((None, None), tried.unweighted), *tried.gains.items()]
    ]


def checks(spec: Spec, aggregates: Aggregates, effects: list[Effect], gains: list[Sensitivity]) -> list[Check]:
    """Only metrics whose headline is meant to be weighted or stratified are in doubt."""
    found = []
    if weighted := [name for name in spec.metrics if spec.estimator(name) == "weighted"]:
        doubts = [doubt for name in weighted for doubt in _doubts(spec, aggregates.recipes[name], effects, gains)]
        found.append(doubting("weighting", doubts, "Weighted and unweighted estimates agree within chance."))
    if stratified := [recipe for recipe in aggregates.recipes.values() if recipe.cells is not None]:
        doubts = [
            f"For {quoted(each.name)}, {counted(each.pooled_cells, 'combination')} of `stratify` "
            "were pooled, because some are too small or absent in a variant."
            for each in stratified
            if each.pooled_cells
        ]
        found.append(doubting("stratification", doubts, "Every stratum has units in every variant."))
    return found


def _doubts(spec: Spec, recipe: Recipe, effects: list[Effect], gains: list[Sensitivity]) -> Iterator[str]:
    name, plan = recipe.name, recipe.weighting
    rows = {(row.variant, row.estimator): row for row in effects if row.metric == name}
    for (_, estimator), row in rows.items():
        if estimator == "weighted" and not row.headline and row.p_value is None:
            yield f"{quoted(name)} falls back to an unweighted estimate. {row.reason}"
    if plan and not plan.fallback and recipe.metric.variance_model not in (None, plan.model):
        yield f"{quoted(name)} falls back to another variance model. {plan.notes[0]}"
    for gain in gains:
        if gain.metric == name and _disagrees(gain):
            rival = spec.without_weights(name)
            mend = "the unweighted one decides. Set" if rows[gain.variant, rival].headline else "go by"
            yield (
                f"For {quoted(name)} in {quoted(gain.variant)}, the weighted estimate disagrees with the "
                f"unweighted one ({p_statement(gain.disagreement_p or 0)}). "
                f"Light and heavy users respond differently, so {mend} `estimator: {rival}` for the total."
            )
