"""Draws a bounded sample of the units' pre-periods, on which variance models are fitted and backtested."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from liftsift.spec import Spec
from liftsift.tasks.aggregate.adjustment.stratum_sizes import request_stratum_sizes
from liftsift.tasks.aggregate.events.block_events import BlockLogs
from liftsift.tasks.aggregate.events.event_metrics import EventMetric
from liftsift.tasks.aggregate.events.pre_period import ACTIVE, History, summarise_history
from liftsift.tasks.aggregate.events.unit_totals import HISTORY
from liftsift.tasks.aggregate.unit_values import UnitValue, apply, block_column
from liftsift.tasks.aggregate.units import Pending, UnitBlocks

SAMPLE_UNITS = 50_000
# A backtest predicts the last third of the pre-period from the rest, and a variance needs two days.
MIN_BACKTEST_DAYS = 6
MIN_VARYING_UNITS = 25
MIN_UNITS_PER_CELL = 50


@dataclass(frozen=True)
class SplitHistory:
    """The pre-period split in two for a backtest, as if an experiment had started between the parts."""

    earlier: History
    later: History


@dataclass(frozen=True)
class Sample:
    """One metric's history for the sampled units. It is `split` unless it is too short, or too few units vary."""

    whole: History
    split: SplitHistory | None
    max_strata: int
    """The most strata that the active units in the whole experiment are enough for."""


def history_of(name: str, field: str) -> UnitValue:
    """Return a field of a metric's `History`."""
    return apply(getattr, block_column((HISTORY, name)), field)


def request_samples(
    units: UnitBlocks,
    spec: Spec,
    metrics: Mapping[str, EventMetric],
    members: Mapping[str, UnitValue | None],
    arm_proportion: float,
) -> Pending[dict[str, Sample]]:
    """Request a sample for each metric that is weighted by its history, if any unit's daily values vary in that.

    The units are the same for all, and are picked by the rank of their ids. The last two arguments are as in
    `plan_weighting`.
    """
    metrics = {
        name: metric for name, metric in metrics.items() if spec.tries_weighting(name) and spec.has_pre_period(name)
    }
    metrics = {
        name: metric for name, metric in metrics.items() if spec.pre_days > 1 and not spec.metrics[name].variance
    }
    every, pre_days = math.ceil(units.count / SAMPLE_UNITS), spec.pre_days
    periods = [range(-pre_days, 0)]
    if pre_days >= MIN_BACKTEST_DAYS:
        periods += [range(-pre_days, -(pre_days // 3)), range(-(pre_days // 3), 0)]

    def summarise(all_logs: BlockLogs) -> list[Any]:
        logs, histories = all_logs.of_units(all_logs.block["unit"] % every == 0), {}
        for name, metric in metrics.items():
            events = metric.in_history(logs)
            histories[name] = [(summarise_history(logs, metric, events, pre_days, days),) for days in periods]
        varying = {name: int(history_of(name, "variance").compute(all_logs.block).any()) for name in metrics}
        return [(logs.block["unit"],), histories, varying]

    if not metrics:
        return dict
    states = {name: apply(np.take, history_of(name, "state"), history_of(name, "profile")) for name in metrics}
    strata = {name: (states[name], ACTIVE + 1, members[name]) for name in metrics}
    sizes, summaries = request_stratum_sizes(units, strata, arm_proportion), units.request_events(summarise)

    def finish() -> dict[str, Sample]:
        (numbers, histories, varying), samples = summaries(), {}
        order, active = np.argsort(np.concatenate(numbers)), {name: own[ACTIVE] for name, own in sizes().items()}
        for name in filter(varying.get, metrics):
            whole, *parts = (History.concatenate(blocks, order) for blocks in histories.pop(name))
            split = SplitHistory(*parts) if parts and all(map(_varies_enough, parts)) else None
            smallest_arm = int(active[name].min(where=active[name] > 0, initial=active[name].sum()))
            samples[name] = Sample(whole, split, smallest_arm // MIN_UNITS_PER_CELL)
        return samples

    return finish


def _varies_enough(history: History) -> bool:
    """Return whether each half of the units, as cross-fitting splits them, has enough whose daily values vary."""
    varies = ((history.variance > 0) & (history.mean > 0)).take(history.profile)
    return int(min(np.sum(varies[0::2]), np.sum(varies[1::2]))) >= MIN_VARYING_UNITS
