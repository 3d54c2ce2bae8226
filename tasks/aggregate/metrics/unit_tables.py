"""Builds tables with one row per unit of the cohort, and a column for each metric's total of its events."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pyarrow as pa
from sqlglot import exp

from liftsift.engine import Block, Columns, Engine
from liftsift.tasks.aggregate.metrics.event_blocks import EXPOSURE, Events, Log, numbers
from liftsift.tasks.aggregate.metrics.event_metrics import Measure, Points, columns_for, logs_of, measures
from liftsift.tasks.aggregate.metrics.pre_period import history_of
from liftsift.tasks.aggregate.metrics.quantiles import LinearisedQuantiles
from liftsift.tasks.aggregate.metrics.split_by_levels import Levels
from liftsift.tasks.aggregate.progress_logging import reporting
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.events.scan_event_log import in_blocks


def build_baseline(
    engine: Engine,
    dataset: Dataset,
    cohort: str,
    tangents: Mapping[str, LinearisedQuantiles],
    levels: Mapping[str, Levels],
) -> None:
    """Create `baseline`: the cohort, with its history and, for metric number i on events, its `total{i}`.

    Each step of a funnel and each level of a split has a `total{i}_{k}`. A quantile's events are `counted{i}`, and with
    an activation `total{i}_exposed` counts from exposure.
    """
    spec, now = dataset.spec, Points.of(dataset.timeline)
    chosen, days = measures(dataset, spec.metrics), range(-spec.pre_days, 0)
    names = {each.index: name for name, each in chosen.items()}
    modelled = {each.index: spec.tries_weighting(name) for name, each in chosen.items() if spec.has_pre_period(name)}

    def columns(measure: Measure, log: Log) -> Columns:
        name, total, units = names[measure.index], f"total{measure.index}", log.units
        steps = measure.steps(log) if measure.gates else []
        events, found = steps[-1] if steps else measure.counted(log), Columns()
        past = log.past(measure.opens) if measure.index in modelled else None
        if name in tangents:
            events, past = _scored(tangents[name], str(measure.column), numbers(units, "arm"), events, past)
            found[f"counted{measure.index}"] = np.bincount(events["row"], minlength=units.num_rows).astype(float)
        found[total] = measure.total(units, events, now)
        parts = [measure.total(units, each, now) for each in steps]
        if name in levels:
            cell = levels[name].numbered(events[str(measure.by)]) * units.num_rows + events["row"]
            parts = list(measure.kind.of(measure.cells(events, cell, (len(levels[name].names), units.num_rows))))
        found |= {f"{total}_{number}": part for number, part in enumerate(parts)}
        if spec.activation and spec.has_diluted_effect(name):
            exposed = replace(measure, onset=EXPOSURE)
            found[f"{total}_exposed"] = exposed.total(units, exposed.counted(log), now)
        if past:
            found |= history_of(measure, past, units.num_rows, len(days), days, modelled=modelled[measure.index])
        return found

    with_history = (each for each in chosen.values() if each.index in modelled)
    _derive(engine, dataset, "baseline", cohort, [*chosen.values()], columns, with_history)


def _scored(
    tangents: LinearisedQuantiles, column: str, arm: np.ndarray, events: Events, past: Events | None
) -> tuple[Events, Events | None]:
    """With their scores in place of their values. Those of the past are about zero, as a unit with none is."""
    pooled, earlier = tangents.pooled, past
    return (
        events.having(column, lambda _: tangents.scored(events[column], arm.take(events["row"]))),
        earlier and earlier.having(column, lambda _: pooled.scored(earlier[column]) - pooled.quantile),
    )


def build_totals(
    engine: Engine,
    dataset: Dataset,
    name: str,
    metrics: Iterable[str],
    *,
    until: Callable[[pa.Table], np.ndarray] | None = None,
) -> None:
    """Create a table like `baseline` with some metrics' totals made anew, perhaps `until` a last day for each unit."""
    now = Points.of(dataset.timeline)

    def columns(measure: Measure, log: Log) -> Columns:
        events = measure.counted(log)
        events = events.where(events["day"] <= until(log.units)[events["row"]]) if until else events
        return {f"total{measure.index}": measure.total(log.units, events, now)}

    _derive(engine, dataset, name, "baseline", [*measures(dataset, metrics).values()], columns)


def build_parts(engine: Engine, dataset: Dataset, name: str, parts: list[range], *, every: int) -> None:
    """Create a table with the history of one in `every` units over each `part` of the pre-period, from 0."""
    spec, pre_days = dataset.spec, dataset.spec.pre_days
    modelled = [each for each in spec.metrics if spec.has_pre_period(each) and spec.tries_weighting(each)]
    chosen = list(measures(dataset, modelled).values())

    def work(block: Block) -> pa.Table:
        sampled = numbers(block.units, "unit") % every == 0
        units, places, rows = block.units.filter(sampled), np.cumsum(sampled) - 1, {}
        for partition, columns in block.rows.items():
            own = Events(columns.__getitem__).where(sampled.take(columns["row"]))
            rows[partition] = {key: own[key] for key in columns} | {"row": places[own["row"]]}
        logs, tables = logs_of(Block(units, rows), chosen), []
        for number, days in enumerate(parts):
            found = {"part": np.full(units.num_rows, number)}
            for each in chosen:
                found |= history_of(
                    each, logs[each.index].past(each.opens), units.num_rows, pre_days, days, modelled=True
                )
            tables.append(_with(units, found))
        return pa.concat_tables(tables)

    cohort = in_blocks(exp.select("unit", "seat", *dataset.cohort.times).from_("cohort"), dataset.block_size)
    engine.derive(name, cohort, columns_for(before=chosen), work)


def _derive(
    engine: Engine,
    dataset: Dataset,
    name: str,
    source: str,
    chosen: list[Measure],
    columns: Callable[[Measure, Log], Columns],
    with_history: Iterable[Measure] = (),
) -> None:
    def work(block: Block) -> pa.Table:
        logs = logs_of(block, chosen)
        return _with(block.units, {k: v for each in chosen for k, v in columns(each, logs[each.index]).items()})

    units, wanted = exp.select("*").from_(source), columns_for(after=chosen, before=with_history)
    if chosen:
        engine.derive(
            name, in_blocks(units, dataset.block_size), wanted, reporting(dataset, "Aggregating events", work)
        )
    else:
        engine.view(name, units)


def _with(units: pa.Table, columns: Columns) -> pa.Table:
    """Columns that are declared to have no gaps are quicker to store and to read."""
    table = units.drop_columns([name for name in units.column_names if name == "block" or name in columns])
    for name, values in columns.items():
        has_gaps = name.startswith(("total", "pre"))
        column = pa.array(values, from_pandas=has_gaps)
        table = table.append_column(pa.field(name, column.type, nullable=has_gaps), column)
    return table
