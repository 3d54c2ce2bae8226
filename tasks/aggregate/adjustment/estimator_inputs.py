"""Collects what each metric's estimators need from a unit, as SQL over the table `final`."""

from dataclasses import dataclass, replace

from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.spec import Metric
from liftsift.tasks.aggregate.adjustment.covariates import Covariate, column_covariates, history_covariates
from liftsift.tasks.aggregate.adjustment.poststratification import poststrata
from liftsift.tasks.aggregate.metric_summaries import Summary
from liftsift.tasks.aggregate.metrics.event_metrics import position
from liftsift.tasks.aggregate.moments.from_arrow_columns import Census
from liftsift.tasks.aggregate.variance_weighting import Pasts, Weighting, plan_weighting
from liftsift.tasks.ingest import Dataset


@dataclass(frozen=True)
class EstimatorInputs:
    """The inputs of one metric's estimators: which units count, and the covariates, strata and weights.

    `covariates`, `poststrata` and `weighting` are None where CUPED, post-stratification and variance weighting do not
    apply. `in_strata` are the covariates with the pre-period's not winsorized, because strata already set extreme units
    apart.
    """

    name: str
    index: int
    metric: Metric
    members: exp.Expr
    covariates: list[Covariate] | None
    in_strata: list[Covariate]
    cells: list[Covariate] | None
    pooled_cells: int
    weighting: Weighting | None
    is_activated: bool = False
    has_diluted_effect: bool = False


def collect_estimator_inputs(
    engine: Engine, dataset: Dataset, census: Census, summaries: dict[str, Summary]
) -> dict[str, EstimatorInputs]:
    spec, pasts = dataset.spec, Pasts(engine, dataset)
    of_column, of_history = column_covariates(engine, dataset, census), history_covariates(engine, dataset)

    def inputs(name: str, metric: Metric) -> EstimatorInputs:
        index = position(dataset, name)
        history = [each for part in spec.parts(name) for each in of_history.get(part, ())]
        columns = [each for column in spec.covariates(name) for each in of_column[column]]
        cells, pooled = poststrata(engine, dataset, name) if metric.stratify else (None, 0)
        weighted = spec.tries_weighting(name)
        return EstimatorInputs(
            name=name,
            index=index,
            metric=metric,
            members=exp.true() if _covers_all(dataset, name, summaries[name]) else sql(f"y{index} IS NOT NULL"),
            covariates=[*history, *columns] if spec.can_adjust(name) else None,
            in_strata=[*(replace(each, clip=None) for each in history), *columns],
            cells=cells,
            pooled_cells=pooled,
            weighting=plan_weighting(engine, dataset, pasts, name, history) if weighted else None,
            is_activated=bool(spec.activation),
            has_diluted_effect=bool(spec.activation) and spec.has_diluted_effect(name),
        )

    return {name: inputs(name, metric) for name, metric in spec.metrics.items()}


def _covers_all(dataset: Dataset, name: str, summary: Summary) -> bool:
    """Whether every unit has a value, on every day of the trend as well as now."""
    parts = [dataset.spec.metrics[part] for part in dataset.spec.parts(name)]
    joins_later = any(part.events and (part.window or part.drops_missing) for part in parts)
    return summary.units == sum(dataset.cohort.units) and not (joins_later or dataset.spec.activation)
