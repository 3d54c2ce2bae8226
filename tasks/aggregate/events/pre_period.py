"""Summarises each unit's daily values of a metric in the pre-period, for the variance models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from liftsift.stats.aggregation.sorted_ranges import drop_cancellation_error, find_runs
from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.tasks.aggregate.events.block_events import BlockLogs, Events
from liftsift.tasks.aggregate.events.event_metrics import EventMetric

# A new unit has no earlier event in the log, a dormant one has none of the metric's in the period, an active one has.
NEW, DORMANT, ACTIVE = 0, 1, 2


@dataclass(frozen=True, eq=False)
class History:
    """A metric over so many `days` of the pre-period.

    Most units have no events of most metrics, and share their summary. So the arrays are by profile, and `profile` has
    each unit's. Every active unit has a profile of its own.
    """

    days: int
    profile: Ints
    state: Ints
    older_events: Ints
    """The number of the metric's events from before the pre-period."""
    total: Floats
    """The metric over these days, or NaN with no events."""
    mean: Floats
    variance: Floats
    """With `mean`, of the daily values. Rounding both to single precision keeps equal histories in one stratum."""
    active_days: Floats
    idle_days: Floats
    """The days since the last event."""

    @classmethod
    def concatenate(cls, parts: Sequence[History], order: Ints) -> History:
        """Join the histories of several blocks, and put the units in an order."""
        offsets = np.cumsum([0, *(len(part.state) for part in parts)])
        profile = np.concatenate([part.profile + offset for part, offset in zip(parts, offsets, strict=False)])
        _, _, *arrays = zip(*(vars(part).values() for part in parts), strict=True)
        return cls(parts[0].days, profile[order], *map(np.concatenate, arrays))

    @property
    def is_active(self) -> Bools:
        return np.asarray(self.state == ACTIVE)

    @property
    def features(self) -> Floats:
        """What the learned model sees, as profiles × features. Rates let a model of some days apply to all.

        The unit table's covariates stay out, since they may be computed from the very days that a backtest holds out.
        """
        is_active, is_dormant, log_older = self.is_active, self.state == DORMANT, np.log(1.0 + self.older_events)
        logs = [
            np.log(np.where(rate > 0, rate, 1)) for rate in (self.active_days / self.days, self.mean, self.variance)
        ]
        idle = self.idle_days / self.days
        return np.array([is_active, is_dormant, *logs, idle, is_active * log_older, is_dormant * log_older]).T


def select_days(metric: EventMetric, events: Events, pre_days: int, days: range) -> Events:
    """Return those events of a metric's history that count on some days of the pre-period, whose last day is −1."""
    events = metric.selected(events.where(events["day"] >= -pre_days))
    return (
        events if len(days) == pre_days else events.where((events["day"] >= days.start) & (events["day"] < days.stop))
    )


def summarise_history(logs: BlockLogs, metric: EventMetric, events: Events, pre_days: int, days: range) -> History:
    """Summarise a block's units over some days of the pre-period, from the `events` in the metric's history."""
    counted = select_days(metric, events, pre_days, days)
    rows, totals = metric.totals(counted)
    daily = _summarise_daily_values(metric, counted, days)
    older = np.bincount(events["row"].compress(events["day"] < -pre_days), minlength=logs.units)

    # The first profile is for new units, and the next for dormant ones with no older event, one, two, and so on.
    first_day = logs.shared((History, metric.log.name, min(metric.delay, 0)), partial(_first_days, logs, metric))
    profile = (first_day < days.stop) + older
    profile[rows] = 0
    inactive = int(profile.max(initial=0)) + 1
    profile[rows] = inactive + np.arange(len(rows))
    return History(
        len(days),
        profile.astype(np.int32),
        np.concatenate([np.minimum(np.arange(inactive), DORMANT), np.full(len(rows), ACTIVE)]).astype(np.int8),
        np.concatenate([np.maximum(np.arange(inactive) - 1, 0), older[rows]]).astype(np.int32),
        np.concatenate([np.full(inactive, np.nan), totals]),
        *(np.concatenate([np.zeros(inactive), values]) for values in daily),
    )


def _first_days(logs: BlockLogs, metric: EventMetric) -> Ints:
    """Return the day of each unit's first event of any kind in the metric's log, or 0 if its history has none."""
    events, first_day = logs.history(metric.log, (), metric.delay), np.zeros(logs.units, dtype=np.int64)
    first = events.take(find_runs(events["row"])[0])
    first_day[first["row"]] = first["day"]
    return first_day


def _summarise_daily_values(metric: EventMetric, events: Events, days: range) -> list[NDArray[Any]]:
    """Return each active unit's mean and variance of its daily values, its active days and its idle days."""
    day_starts, day_stops = find_runs(events["row"], events["day"])
    values, length = metric.aggregate.combine(events, day_starts, day_stops), len(days)
    starts, stops = find_runs(events["row"].take(day_starts))
    active_days = stops - starts
    unit = np.repeat(np.arange(len(starts)), active_days)
    total: Floats = np.bincount(unit, values).astype(float, copy=False)
    if values.min(initial=0) < 0:
        total = drop_cancellation_error(total, np.bincount(unit, np.abs(values)).astype(float, copy=False))
    # Squares are taken about a value that the unit has, so that a constant has a variance of exactly zero.
    origin = np.where(active_days == length, values.take(starts), 0)
    gaps = values - origin.take(unit) if origin.any() else values
    variance = (length * np.bincount(unit, gaps * gaps) - np.bincount(unit, gaps) ** 2) / (length * max(length - 1, 1))
    mean, variance = (np.clip(moment, 0, 1e38).astype(np.float32) for moment in (np.abs(total) / length, variance))
    return [mean, variance, active_days, days.stop - 1 - events["day"].take(day_starts.take(stops - 1))]
