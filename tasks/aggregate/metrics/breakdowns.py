"""Computes the breakdowns that are shown beside a metric: a funnel's steps, and the levels of its `by` column."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.stats.estimation.treatment_effects import Columns
from liftsift.tasks.aggregate.adjustment.estimator_inputs import EstimatorInputs
from liftsift.tasks.aggregate.column_summaries import shapes_of
from liftsift.tasks.aggregate.metric_summaries import Summary
from liftsift.tasks.aggregate.metrics.split_by_levels import Levels
from liftsift.tasks.aggregate.moments.column_layout import Layout, MetricColumns
from liftsift.tasks.aggregate.moments.from_unit_batches import ArmMoments, stream_moments
from liftsift.tasks.ingest import Dataset


@dataclass(frozen=True)
class BreakdownPart:
    """The moments of one part of a metric. `key` is its funnel step, its level, or its day since exposure."""

    metric: str
    key: int | str
    summarised: ArmMoments
    summary: Summary


def lone_layout(name: str) -> Layout:
    layout = Layout()
    layout.metrics[name] = MetricColumns(Columns(layout.column(exp.true(), sql("part"))), None, None, None)
    return layout


def parts_of(
    engine: Engine, dataset: Dataset, estimator_inputs: Mapping[str, EstimatorInputs], levels: Mapping[str, Levels]
) -> list[BreakdownPart]:
    """A level in which no unit has anything is left out."""
    values: dict[tuple[str, int | str], exp.Expr] = {}
    for name, inputs in estimator_inputs.items():
        keys: Sequence[int | str] = levels[name].names if name in levels else range(1, len(inputs.metric.steps) + 1)
        values |= {(name, key): _value(inputs, number) for number, key in enumerate(keys)}
    shapes = shapes_of(engine, "final", values)
    kept = [(name, key) for (name, key), shape in shapes.items() if name not in levels or shape.zeros < shape.count]
    layouts = [Layout() for _ in kept]
    for layout, (name, key) in zip(layouts, kept, strict=True):
        layout.metrics[name] = MetricColumns(
            layout.block(estimator_inputs[name].members, values[name, key], None, []), None, None, None
        )
    found = stream_moments(engine, dataset, layouts, "final") if kept else []
    return [BreakdownPart(*pair, each, Summary.of(shapes[pair])) for pair, each in zip(kept, found, strict=True)]


def _value(inputs: EstimatorInputs, number: int) -> exp.Expr:
    """A cap or a floor changes all of a unit's parts in proportion, so that they still add up."""
    part, whole, raw = f"total{inputs.index}_{number}", f"y{inputs.index}", f"raw{inputs.index}"
    return sql(f"CASE WHEN {whole} = {raw} OR {raw} = 0 THEN {part} ELSE {part} * {whole} / {raw} END")
