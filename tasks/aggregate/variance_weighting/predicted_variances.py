"""Predicts each unit's variance from what was known before exposure: its pre-period, or a column of the unit table."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from liftsift.errors import InputError
from liftsift.formatting import format_exact, quote
from liftsift.spec import Metric
from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.quantile_ranks import Quantiles
from liftsift.tasks.aggregate.adjustment.covariates import Covariate
from liftsift.tasks.aggregate.events.pre_period import ACTIVE, DORMANT, NEW, History
from liftsift.tasks.aggregate.events.unit_totals import HISTORY, PRE_PERIOD, SparseColumn
from liftsift.tasks.aggregate.unit_values import UnitValue, apply, block_column, nonzero_values
from liftsift.tasks.aggregate.units import UnitBlocks
from liftsift.tasks.aggregate.variance_weighting.backtest import Backtest, run_backtest
from liftsift.tasks.aggregate.variance_weighting.pre_period_sample import MIN_BACKTEST_DAYS, Sample, history_of
from liftsift.tasks.aggregate.variance_weighting.variance_models import Learned, Predictor, fit_own_history
from liftsift.tasks.ingest import Table

DEFAULT_STRATA = 5


@dataclass(frozen=True)
class Prediction:
    """One metric's `state` (new, dormant or active) and its predicted `mean` and `variance`.

    They are by profile if there is a `profile` for each unit, and otherwise by unit.
    """

    model: str
    state: UnitValue
    mean: UnitValue | float
    variance: UnitValue
    quantiles: int | None
    """The number of strata to make of the active units."""
    profile: UnitValue | None = None
    forecast: UnitValue | None = None
    """Where there is a backtest, the learned model's mean for each unit, which serves as one more covariate."""
    backtest: Backtest | None = None
    notes: tuple[str, ...] = ()

    def by_unit(self, value: UnitValue) -> UnitValue:
        return apply(np.take, value, self.profile) if self.profile else value


def predict_from_columns(units: UnitBlocks, table: Table, metrics: Mapping[str, Metric]) -> dict[str, Prediction | str]:
    """Return a prediction from each metric's `variance` column, or the reason why there is none.

    A unit with no variance is taken as new, and one with a variance of zero as dormant. Both get the median variance.
    """
    columns = {name: block_column(table.numbers[str(metric.variance)]) for name, metric in metrics.items()}
    shapes = units.request_shapes(columns.values())
    medians = units.quantiles(
        {name: (apply(nonzero_values, own), Quantiles([0.5], interpolate=True)) for name, own in columns.items()}
    )
    predictions: dict[str, Prediction | str] = {}
    for name, column in columns.items():
        metric = metrics[name]
        if (lowest := shapes()[column].lowest) < 0:
            raise InputError(
                f"{table.label}: column {quote(metric.variance)} holds {format_exact(lowest)}, "
                "but a `variance` cannot be negative."
            )
        if medians[name]:
            variance = apply(np.where, apply(np.greater, column, 0), column, medians[name][0])
            predictions[name] = Prediction(
                "column", apply(_state_of_variance, column), 1.0, variance, metric.strata or DEFAULT_STRATA
            )
        else:
            predictions[name] = f"No unit has a variance above zero in {quote(metric.variance)}."
    return predictions


def predict_from_history(name: str, metric: Metric, sample: Sample, covariates: list[Covariate]) -> Prediction:
    """Choose a metric's variance model by a backtest if one is possible, and fit it to the whole pre-period."""

    def covariates_of(history: History) -> list[Floats]:
        active = np.flatnonzero(history.is_active)
        profiles = {(PRE_PERIOD, name): SparseColumn(len(history.total), active, history.total[active])}
        return [covariate.value.compute(profiles).astype(float).take(history.profile) for covariate in covariates]  # type: ignore[arg-type]

    whole, split, notes = sample.whole, sample.split, tuple[str, ...]()
    backtest = run_backtest(split, metric, covariates_of, sample.max_strata) if split else None
    if backtest:
        model, quantiles = backtest.choice
    else:
        model = "shrunk" if metric.variance_model == "shrunk" and whole.variance.any() else "sample"
        quantiles = metric.strata or DEFAULT_STRATA
        cause = "has too little activity" if whole.days >= MIN_BACKTEST_DAYS else "is too short"
        notes = (f"The pre-period {cause} for a backtest of the variance models, so `{model}` is used.",)
    learned_mean = Learned.fit(split, "mean") if split and backtest and (metric.adjust or model == "learned") else None
    if split and learned_mean and model == "learned":
        predictors: tuple[Predictor, Predictor] = learned_mean, Learned.fit(split, "variance")
    else:
        predictors = fit_own_history(whole, split, shrunk=model == "shrunk")
    history = block_column((HISTORY, name))
    mean, variance = (apply(_predict, predictor, history) for predictor in predictors)
    state, profile = history_of(name, "state"), history_of(name, "profile")
    forecast = (
        apply(np.take, apply(_predict, learned_mean, history), profile) if learned_mean and metric.adjust else None
    )
    return Prediction(model, state, mean, variance, quantiles, profile, forecast, backtest, notes)


def _predict(predictor: Predictor, history: History) -> Floats:
    return predictor.predict(history)


def _state_of_variance(variance: Floats) -> Ints:
    return np.select([variance > 0, variance == 0], [ACTIVE, DORMANT], NEW)
