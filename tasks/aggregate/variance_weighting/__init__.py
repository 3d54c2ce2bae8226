"""Plans each metric's variance weighting, using only what was known before exposure."""

import logging
from dataclasses import dataclass, field, replace

from sqlglot import exp

from liftsift.engine import Engine, select, sql
from liftsift.errors import InputError
from liftsift.formatting import format_exact, quote
from liftsift.tasks.aggregate.adjustment.covariates import Covariate
from liftsift.tasks.aggregate.metrics.event_metrics import position
from liftsift.tasks.aggregate.metrics.pre_period import ACTIVE, DORMANT, NEW
from liftsift.tasks.aggregate.variance_weighting.backtest import Backtest, backtest
from liftsift.tasks.aggregate.variance_weighting.pre_period_sample import SHORTEST_BACKTEST_DAYS, Pasts, features
from liftsift.tasks.aggregate.variance_weighting.variance_models import FLOOR_QUANTILE, MODELS
from liftsift.tasks.aggregate.variance_weighting.variance_strata import SMALLEST_CELL, cell_sizes, stratum_of
from liftsift.tasks.ingest import Dataset

__all__ = ["Pasts", "Weighting", "plan_weighting"]

log = logging.getLogger(__name__)

DEFAULT_STRATA = 5


@dataclass(frozen=True)
class Weighting:
    """One metric's plan for variance weighting: columns to add to each unit, or a `fallback` that says why not.

    In `derived`, for metric number i, `expected{i}` and `noise{i}` are the model's mean and variance, and either
    `stratum{i}` is one of `strata` or `weight{i}` is the unit's own weight. `quantiles` is the number asked for.
    Where there is a backtest, `forecast{i}`, the learned model's mean, is one more covariate.
    """

    fallback: str | None = None
    model: str | None = None
    quantiles: int | None = None
    strata: int = 0
    cv: float | None = None
    derived: dict[str, exp.Expr] = field(default_factory=dict)
    backtest: Backtest | None = None
    notes: tuple[str, ...] = ()


def plan_weighting(engine: Engine, dataset: Dataset, pasts: Pasts, name: str, history: list[Covariate]) -> Weighting:
    """`history` has the metric's covariates from the pre-period."""
    spec, index = dataset.spec, position(dataset, name)
    if spec.metrics[name].ratio:
        return Weighting("A ratio cannot be variance-weighted.")
    if spec.metrics[name].variance:
        return _finished(engine, dataset, name, _from_column(engine, dataset, name))
    if not spec.has_pre_period(name):
        return Weighting("Variance weighting needs a `variance` column, or an event log with times and a `pre_period`.")
    if spec.pre_days < 2:
        return Weighting("Variance weighting needs a `pre_period` of at least 2 days, to measure each unit's variance.")
    if not engine.value(f"SELECT count(*) FROM baseline WHERE variance{index} > 0"):
        return Weighting("No unit's daily values varied in the pre-period, so there is no variance to weight by.")
    log.debug("Trying variance models for %s", name)
    return _finished(
        engine, dataset, name, _from_history(engine, dataset, pasts, name, [each.value for each in history])
    )


def _from_history(engine: Engine, dataset: Dataset, pasts: Pasts, name: str, history: list[exp.Expr]) -> Weighting:
    metric, index = dataset.spec.metrics[name], position(dataset, name)
    active = sql(f"(SELECT * FROM final WHERE y{index} IS NOT NULL AND history{index} = {ACTIVE})")
    cells = cell_sizes(engine, dataset, active, sql("0::INTEGER"), 1)
    whole, trial = pasts.whole(name, history), pasts.trial(name, history)
    tried = backtest(trial, metric, int(cells.min(initial=cells.sum())) // SMALLEST_CELL) if trial else None
    notes: tuple[str, ...] = ()
    if tried:
        model, quantiles = tried.choice
    else:
        model = "shrunk" if metric.variance_model == "shrunk" and whole.varies.any() else "sample"
        quantiles = metric.strata or DEFAULT_STRATA
        cause = "has too little activity" if whole.days >= SHORTEST_BACKTEST_DAYS else "is too short"
        notes = (f"The pre-period {cause} for a backtest of the variance models, so `{model}` is used.",)
    mean, variance = MODELS[model].in_sql(whole, trial, index, features(index))
    derived = {f"state{index}": sql(f"history{index}"), f"expected{index}": mean, f"noise{index}": variance}
    if trial and tried and metric.adjust:
        derived[f"forecast{index}"] = MODELS["learned"].in_sql(whole, trial, index, features(index))[0]
    return Weighting(model=model, quantiles=quantiles, derived=derived, backtest=tried, notes=notes)


def _from_column(engine: Engine, dataset: Dataset, name: str) -> Weighting:
    """A unit with no variance is taken as new, and one with a variance of zero as dormant."""
    metric, index = dataset.spec.metrics[name], position(dataset, name)
    column = dataset.units.numbers[str(metric.variance)]
    lowest, highest = engine.row(f"SELECT min({column}), max({column}) FROM baseline")
    if lowest is not None and lowest < 0:
        raise InputError(
            f"{dataset.units.label}: column {quote(metric.variance)} holds {format_exact(lowest)}, "
            "but a `variance` cannot be negative."
        )
    if not highest:
        return Weighting(f"No unit has a variance above zero in {quote(metric.variance)}.")
    (median,) = engine.quantiles(f"SELECT nullif({column}, 0) FROM baseline", [0.5], between=True)
    derived = {
        f"state{index}": sql(f"CASE WHEN {column} > 0 THEN {ACTIVE} WHEN {column} = 0 THEN {DORMANT} ELSE {NEW} END"),
        f"expected{index}": sql("1"),
        f"noise{index}": sql(f"coalesce(nullif({column}, 0), $typical)", typical=float(median)),
    }
    return Weighting(model="column", quantiles=metric.strata or DEFAULT_STRATA, derived=derived)


def _finished(engine: Engine, dataset: Dataset, name: str, plan: Weighting) -> Weighting:
    """Turn the model's variances into strata or weights."""
    if plan.fallback:
        return plan
    metric, index = dataset.spec.metrics[name], position(dataset, name)
    state, noise, units = sql(f"state{index}"), sql(f"noise{index}"), sql("(SELECT * FROM scored)")
    scores = select({each.name: plan.derived[each.name] for each in (state, noise)}, keep="arm, cluster_number")
    dataset.units.store(engine, "scored", scores.from_("final").where(f"y{index} IS NOT NULL"))
    cv = engine.value(sql("SELECT stddev_pop($noise) / nullif(avg($noise), 0) FROM scored", noise=noise))
    known = sql(f"SELECT $noise FROM scored WHERE $noise > 0 AND $state = {ACTIVE}", noise=noise, state=state)
    if not (floor := engine.quantiles(known, [FLOOR_QUANTILE], between=True)):
        return replace(
            plan, fallback="No unit in this metric has a variance from before exposure to weight by.", derived={}
        )
    if metric.weights == "unit":
        signal = f"expected{index}" if metric.scale == "relative" else "1"
        weight = sql(f"{signal} / greatest($noise, $floor)", noise=noise, floor=float(floor[0]))
        return replace(plan, cv=cv, quantiles=None, derived={**plan.derived, f"weight{index}": weight})
    stratum, strata, joined = stratum_of(engine, dataset, units, state, noise, plan.quantiles or 1)
    enough = f"{SMALLEST_CELL} {'clusters' if dataset.cohort.clusters else 'units'}"
    if strata < 2:
        fallback = f"Variance weighting needs two strata with at least {enough} in every variant, and there are fewer."
        return replace(plan, cv=cv, fallback=fallback, derived={})
    note = f"Strata with fewer than {enough} in some variant were merged with their neighbours."
    derived = {**plan.derived, f"stratum{index}": stratum}
    return replace(plan, cv=cv, strata=strata, derived=derived, notes=(*plan.notes, note) if joined else plan.notes)
