"""Draws a bounded sample of the units' pre-periods, on which variance models are fitted and backtested."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from liftsift.engine import Block
from liftsift.tasks.aggregate.events.block_events import BlockLogs
from liftsift.tasks.aggregate.events.event_metrics import EventMetric
from liftsift.tasks.aggregate.events.pre_period import History, summarise_history
from liftsift.tasks.aggregate.units import Units

SAMPLE_UNITS = 50_000
# A backtest predicts the last third of the pre-period from the rest, and a variance needs two days.
MIN_BACKTEST_DAYS = 6
MIN_VARYING_UNITS = 25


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


def sample_pre_periods(units: Units, pre_days: int, metrics: Mapping[str, EventMetric]) -> dict[str, Sample]:
    """Sample the same units for every metric. They are picked by the rank of their ids, whatever the rows' order."""
    every, periods = math.ceil(units.count / SAMPLE_UNITS), [range(-pre_days, 0)]
    if pre_days >= MIN_BACKTEST_DAYS:
        periods += [range(-pre_days, -(pre_days // 3)), range(-(pre_days // 3), 0)]

    def summarise(block: Block) -> list[Any]:
        logs, histories = BlockLogs(block).of_units(block["unit"] % every == 0), {}
        for name, metric in metrics.items():
            events = metric.in_history(logs)
            histories[name] = [(summarise_history(logs, metric, events, pre_days, days),) for days in periods]
        return [(logs.block["unit"],), histories]

    if not metrics:
        return {}
    numbers, histories = units.blocks.reduce(summarise)
    order, samples = np.argsort(np.concatenate(numbers)), {}
    for name in metrics:
        whole, *parts = (History.concatenate(blocks, order) for blocks in histories.pop(name))
        samples[name] = Sample(whole, SplitHistory(*parts) if parts and all(map(_varies_enough, parts)) else None)
    return samples


def _varies_enough(history: History) -> bool:
    """Return whether each half of the units, as cross-fitting splits them, has enough whose daily values vary."""
    varies = ((history.variance > 0) & (history.mean > 0)).take(history.profile)
    return int(min(np.sum(varies[0::2]), np.sum(varies[1::2]))) >= MIN_VARYING_UNITS
