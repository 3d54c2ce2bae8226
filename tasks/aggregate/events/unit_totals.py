"""Adds to the blocks each unit's activation, and its aggregate of each metric in the experiment and the pre-period.

An entry's name is a pair of a constant below and the metric's name. Only units that have events take any room.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from liftsift.engine import Block, Blocks
from liftsift.spec import Spec
from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.tasks.aggregate.events.block_events import ACTIVATION, EXPOSURE, BlockLogs, Events
from liftsift.tasks.aggregate.events.event_metrics import EventMetric, Looks
from liftsift.tasks.aggregate.events.funnels import FunnelStep, complete_steps
from liftsift.tasks.aggregate.events.pre_period import select_days, summarise_history
from liftsift.tasks.aggregate.events.split_by_levels import Levels
from liftsift.tasks.aggregate.quantiles import LinearisedQuantiles
from liftsift.tasks.aggregate.unit_values import UnitValue, apply, block_column
from liftsift.timeline import DAY, LATEST

TOTAL, PRE_PERIOD, HISTORY = "total", "pre-period", "history"
# The number of a quantile's events, and the total since exposure where there is an activation.
EVENT_COUNT, SINCE_EXPOSURE = "event count", "since exposure"
# A funnel's step or a level of `by`. Its number is a third part of the entry's name.
PART = "part"

IS_ACTIVATED = apply(np.less, block_column(ACTIVATION.time), LATEST)


@dataclass(frozen=True, eq=False)
class SparseColumn:
    """The `values` of those of a block's `units` that have events. Units that are `excluded` do not count."""

    units: int
    rows: Ints
    values: Floats
    excluded: Bools | None = None

    @classmethod
    def of(cls, units: int, totals: tuple[Ints, Floats], excluded: Bools | None = None) -> SparseColumn:
        return cls(units, totals[0].astype(np.int32), totals[1], excluded)

    def to_dense(self, drops_missing: bool) -> Floats:
        column = np.full(self.units, np.nan) if drops_missing else np.zeros(self.units)
        column[self.rows] = self.values
        return column if self.excluded is None else np.where(self.excluded, np.nan, column)


def stored_total(*name: Hashable, drops_missing: bool = False) -> UnitValue:
    """Return a stored aggregate. A unit with no events gets zero or, with `drops_missing`, has no value."""
    return apply(SparseColumn.to_dense, block_column(name), drops_missing)


def add_activation(blocks: Blocks, step: FunnelStep) -> Blocks:
    """Add the time and day at which each unit activated. A unit that never did gets the latest that there is."""

    def activate(block: Block) -> Block:
        logs = BlockLogs(block)
        (first,) = complete_steps([step], {step.log.name: logs.after(*step)}, logs.unit_count)
        time, day, rows = np.full(logs.unit_count, LATEST), np.full(logs.unit_count, LATEST // DAY), first["row"]
        # An event that has only a date can be earlier in its day than the exposure.
        time[rows], day[rows] = np.maximum(first["time"], block[EXPOSURE.time][rows]), first["day"]
        return {ACTIVATION.time: time, ACTIVATION.day: day}

    return blocks.extend(activate)


def add_totals(
    blocks: Blocks,
    spec: Spec,
    now: Looks,
    metrics: Mapping[str, EventMetric],
    quantiles: Mapping[str, LinearisedQuantiles],
    levels: Mapping[str, Levels],
) -> Blocks:
    """Add everything that the metrics on events need to know of each unit, in one pass over the events."""
    pre_period = range(-spec.pre_days, 0)

    def derive(logs: BlockLogs, name: str, metric: EventMetric) -> Iterator[tuple[Hashable, object]]:
        steps = metric.completed_steps(logs) if metric.steps else []
        events, history = steps[-1] if steps else metric.counted(logs), None
        if spec.has_pre_period(name):
            history = metric.in_history(logs)
        if name in quantiles:
            rows, counts = np.unique(events["row"], return_counts=True)
            yield (EVENT_COUNT, name), SparseColumn.of(logs.unit_count, (rows, counts.astype(float)))
            events, history = _replace_by_scores(quantiles[name], logs.block["arm"], events, history)
        yield (TOTAL, name), total_column(logs, metric, events, now)
        parts = steps
        if name in levels:
            level = levels[name].index_of(events[str(metric.by)])
            parts = [events.where(level == index) for index in range(len(levels[name].names))]
        for index, part in enumerate(parts):
            yield (PART, name, index), total_column(logs, metric, part, now)
        if spec.activation and spec.has_diluted_effect(name):
            since_exposure = replace(metric, onset=EXPOSURE)
            yield (SINCE_EXPOSURE, name), total_column(logs, since_exposure, since_exposure.counted(logs), now)
        if history and spec.tries_weighting(name):
            summary = summarise_history(logs, metric, history, len(pre_period), pre_period)
            rows = np.flatnonzero(summary.is_active.take(summary.profile))
            yield (HISTORY, name), summary
            yield (
                (PRE_PERIOD, name),
                SparseColumn.of(logs.unit_count, (rows, summary.total[len(summary.total) - len(rows) :])),
            )
        elif history:
            totals = metric.totals(select_days(metric, history, len(pre_period), pre_period))
            yield (PRE_PERIOD, name), SparseColumn.of(logs.unit_count, totals)

    def derive_all(block: Block) -> Block:
        logs = BlockLogs(block)
        return dict(item for name, metric in metrics.items() for item in derive(logs, name, metric))

    return blocks.extend(derive_all) if metrics else blocks


def truncate_totals(
    blocks: Blocks, now: Looks, metrics: Mapping[str, EventMetric], last_day: Callable[[Block], Ints]
) -> Blocks:
    """Replace some metrics' totals by those up to a last day for each unit."""

    def derive(block: Block) -> Block:
        logs, limit, totals = BlockLogs(block), last_day(block), dict[Hashable, SparseColumn]()
        for name, metric in metrics.items():
            events = metric.counted(logs)
            totals[TOTAL, name] = total_column(
                logs, metric, events.where(events["day"] <= limit.take(events["row"])), now
            )
        return totals

    return blocks.extend(derive)


def total_column(logs: BlockLogs, metric: EventMetric, events: Events, now: Looks) -> SparseColumn:
    """Return each unit's aggregate of some events. Units do not count before their onset, or with an open window."""
    has_every_unit = metric.window_end is None and metric.onset == EXPOSURE
    return SparseColumn.of(
        logs.unit_count, metric.totals(events), None if has_every_unit else metric.first_look(logs, now) > 0
    )


def _replace_by_scores(
    quantiles: LinearisedQuantiles, arm: Ints, events: Events, history: Events | None
) -> tuple[Events, Events | None]:
    """Replace the events' values by their scores. Those of the history are centred, as a unit with no events is."""
    pooled = quantiles.pooled
    return (
        events.with_column("value", lambda own: quantiles.score(own["value"], arm.take(own["row"]))),
        history and history.with_column("value", lambda own: pooled.scored(own["value"]) - pooled.quantile),
    )
