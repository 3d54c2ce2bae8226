"""Plans each metric's variance weighting, using only what was known before exposure."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from liftsift.engine import in_threads
from liftsift.spec import Spec
from liftsift.stats.aggregation.sorted_ranges import count_edges_below
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.quantile_ranks import Quantiles
from liftsift.stats.variance_weighting.backtest import merge_small_strata
from liftsift.tasks.aggregate.adjustment.covariates import Covariate
from liftsift.tasks.aggregate.adjustment.stratum_sizes import request_stratum_sizes
from liftsift.tasks.aggregate.events.pre_period import ACTIVE
from liftsift.tasks.aggregate.unit_values import UnitValue, apply, nonzero_values, only_where
from liftsift.tasks.aggregate.units import UnitBlocks
from liftsift.tasks.aggregate.variance_weighting.backtest import Backtest
from liftsift.tasks.aggregate.variance_weighting.pre_period_sample import MIN_UNITS_PER_CELL, Sample
from liftsift.tasks.aggregate.variance_weighting.predicted_variances import (
    Prediction,
    predict_from_columns,
    predict_from_history,
)
from liftsift.tasks.aggregate.variance_weighting.variance_models import FLOOR_QUANTILE
from liftsift.tasks.ingest import Table

__all__ = ["Weighting", "plan_weighting"]


@dataclass(frozen=True)
class Weighting:
    """One metric's plan for variance weighting, or a `skip_reason` that says why it has none.

    Each unit has either a `stratum`, one of so many `strata`, or a `weight` of its own. `quantiles` is the number of
    strata that was asked for, and `cv` the coefficient of variation of the predicted variances.
    """

    skip_reason: str | None = None
    model: str | None = None
    quantiles: int | None = None
    cv: float | None = None
    strata: int = 0
    stratum: UnitValue | None = None
    weight: UnitValue | None = None
    forecast: UnitValue | None = None
    backtest: Backtest | None = None
    notes: tuple[str, ...] = ()


def plan_weighting(
    units: UnitBlocks,
    spec: Spec,
    table: Table,
    samples: Mapping[str, Sample],
    members: Mapping[str, UnitValue | None],
    pre_period_covariates: Mapping[str, list[Covariate]],
    arm_proportion: float,
) -> dict[str, Weighting]:
    """Return a plan for every metric that is to get a variance-weighted estimate.

    `members` says which units count for each metric, if not all. `arm_proportion` is as in `request_stratum_sizes`.
    """
    reasons, with_column = {}, {}
    for name in filter(spec.tries_weighting, spec.metrics):
        if spec.metrics[name].ratio:
            reasons[name] = "A ratio cannot be variance-weighted."
        elif spec.metrics[name].variance:
            with_column[name] = spec.metrics[name]
        elif not spec.has_pre_period(name):
            reasons[name] = (
                "Variance weighting needs a `variance` column, or an event log with times and a `pre_period`."
            )
        elif spec.pre_days < 2:
            reasons[name] = (
                "Variance weighting needs a `pre_period` of at least 2 days, to measure each unit's variance."
            )
        elif name not in samples:
            reasons[name] = "No unit's daily values varied in the pre-period, so there is no variance to weight by."

    def fit(name: str) -> Prediction:
        return predict_from_history(name, spec.metrics[name], samples[name], pre_period_covariates[name])

    attempts = predict_from_columns(units, table, with_column)
    attempts.update(zip(samples, in_threads(fit, samples), strict=True))
    reasons |= {name: attempt for name, attempt in attempts.items() if isinstance(attempt, str)}
    predictions = {name: attempt for name, attempt in attempts.items() if isinstance(attempt, Prediction)}
    plans = _weight_by_predictions(units, spec, predictions, members, arm_proportion)
    return {name: Weighting(reason) for name, reason in reasons.items()} | plans


def _weight_by_predictions(
    units: UnitBlocks,
    spec: Spec,
    predictions: Mapping[str, Prediction],
    members: Mapping[str, UnitValue | None],
    arm_proportion: float,
) -> dict[str, Weighting]:
    """Turn predicted variances into weights by unit, or strata: new units, dormant units, and quantiles of the rest."""

    def of_members(name: str, value: UnitValue) -> UnitValue:
        by_unit, own_members = predictions[name].by_unit(value), members[name]
        return apply(only_where, own_members, by_unit) if own_members else by_unit

    variances = {name: of_members(name, prediction.variance) for name, prediction in predictions.items()}
    wanted = {}
    for name, prediction in predictions.items():
        active = of_members(name, apply(only_where, apply(np.equal, prediction.state, ACTIVE), prediction.variance))
        count = prediction.quantiles or 1
        wanted[name, "floor"] = apply(nonzero_values, active), Quantiles([FLOOR_QUANTILE], interpolate=True)
        wanted[name, "edges"] = active, Quantiles([step / count for step in range(1, count)])
    pending_shapes, quantiles = units.request_shapes(variances.values()), units.quantiles(wanted)
    shapes = pending_shapes()

    plans, ranks = {}, {}
    for name, prediction in predictions.items():
        metric, shape, floor = spec.metrics[name], shapes[variances[name]], quantiles[name, "floor"]
        plan = Weighting(
            model=prediction.model, quantiles=prediction.quantiles, backtest=prediction.backtest, notes=prediction.notes
        )
        if not floor:
            plans[name] = replace(
                plan, skip_reason="No unit in this metric has a variance from before exposure to weight by."
            )
            continue
        plans[name] = replace(plan, cv=(shape.squares / shape.count) ** 0.5 / shape.mean, forecast=prediction.forecast)
        if metric.weights == "unit":
            signal = prediction.mean if metric.scale == "relative" else 1.0
            weight = apply(np.divide, signal, apply(np.maximum, prediction.variance, floor[0]))
            plans[name] = replace(plans[name], quantiles=None, weight=prediction.by_unit(weight))
        else:
            edges = tuple(sorted(set(quantiles[name, "edges"])))
            ranks[name] = (
                apply(_rank_by_variance, prediction.state, prediction.variance, edges),
                ACTIVE + len(edges) + 1,
            )

    by_unit = {name: (predictions[name].by_unit(rank), count, members[name]) for name, (rank, count) in ranks.items()}
    for name, sizes in request_stratum_sizes(units, by_unit, arm_proportion)().items():
        merged = merge_small_strata(sizes, MIN_UNITS_PER_CELL)
        stratum = predictions[name].by_unit(apply(np.take, tuple(merged.tolist()), ranks[name][0]))
        plans[name] = _with_strata(
            plans[name], stratum, int(merged.max()) + 1, int(sizes.any(axis=1).sum()), units.clustered
        )
    return plans


def _with_strata(plan: Weighting, stratum: UnitValue, strata: int, before_merging: int, clustered: bool) -> Weighting:
    enough = f"{MIN_UNITS_PER_CELL} {'clusters' if clustered else 'units'}"
    if strata < 2:
        return replace(
            plan,
            skip_reason=f"Variance weighting needs two strata with at least {enough} in every variant, "
            "and there are fewer.",
        )
    note = f"Strata with fewer than {enough} in some variant were merged with their neighbours."
    return replace(
        plan, strata=strata, stratum=stratum, notes=(*plan.notes, note) if strata < before_merging else plan.notes
    )


def _rank_by_variance(state: Ints, variance: Floats, edges: tuple[float, ...]) -> Ints:
    """Number new and dormant units by their state, and active ones by their variance. Ties stay together."""
    return np.where(state == ACTIVE, ACTIVE + count_edges_below(np.array(edges), variance), state)
