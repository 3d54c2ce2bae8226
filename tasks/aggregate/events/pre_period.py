"""Summarises each unit's daily values of a metric in the pre-period, for the variance models."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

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
    active_days: NDArray[np.int16]
    idle_days: NDArray[np.int16]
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
    day_starts, day_stops = find_runs(counted["row"], counted["day"])
    starts, stops = find_runs(day_rows := counted["row"].take(day_starts))
    rows, last_day = day_rows.take(starts), counted["day"].take(day_starts.take(stops - 1))
    older = np.bincount(events["row"].compress(events["day"] < -pre_days), minlength=logs.unit_count)

    # The first profile is for new units, and the next for dormant ones with no older event, one, two, and so on.
    first_day = logs.shared((History, metric.log.name, min(metric.delay, 0)), partial(_first_days, logs, metric))
    profile = (first_day < days.stop) + older
    profile[rows] = 0
    inactive = int(profile.max(initial=0)) + 1
    profile[rows] = inactive + np.arange(len(rows))

    if (nonzero := metric.without_zeros(counted)) is not counted:
        day_starts, day_stops = find_runs(nonzero["row"], nonzero["day"])
        day_rows = nonzero["row"].take(day_starts)
    total = np.concatenate([np.full(inactive, np.nan), np.zeros(len(rows))])
    rows_with_totals, totals = metric.totals(nonzero)
    total[profile.take(rows_with_totals)] = totals
    daily_values = metric.aggregate.combine(nonzero, day_starts, day_stops)
    mean, variance = _mean_and_variance(daily_values, profile.take(day_rows), len(total), len(days))
    active_days, idle_days = (
        np.concatenate([np.zeros(inactive, np.int16), count]).astype(np.int16)
        for count in (stops - starts, days.stop - 1 - last_day)
    )
    return History(
        len(days),
        profile.astype(np.int32),
        np.concatenate([np.minimum(np.arange(inactive), DORMANT), np.full(len(rows), ACTIVE)]).astype(np.int8),
        np.concatenate([np.maximum(np.arange(inactive) - 1, 0), older[rows]]).astype(np.int32),
        total,
        mean,
        variance,
        active_days,
        idle_days,
    )


def _first_days(logs: BlockLogs, metric: EventMetric) -> Ints:
    """Return the day of each unit's first event of any kind in the metric's log, or 0 if its history has none."""
    events, first_day = logs.history(metric.log, (), metric.delay), np.zeros(logs.unit_count, dtype=np.int64)
    first = events.take(find_runs(events["row"])[0])
    first_day[first["row"]] = first["day"]
    return first_day


def _mean_and_variance(values: Floats, profile: Ints, profiles: int, days: int) -> list[Floats]:
    """Return each profile's absolute mean and its variance over so many days, from values for those that have any."""

    def add_up(terms: Floats) -> Floats:
        return np.bincount(profile, terms, profiles).astype(float, copy=False)

    total = sums = add_up(values)
    if values.min(initial=0) < 0:
        total = drop_cancellation_error(total, add_up(np.abs(values)))
    # With a value on every day, squares are taken about the first, so that a constant has a variance of exactly zero.
    firsts = np.flatnonzero(profile[days - 1 :] == profile[: max(len(profile) - days + 1, 0)])
    squares, sums = add_up(values * values), sums.copy()
    gaps = values.take(firsts + np.arange(days)[:, None]) - values.take(firsts)
    sums[profile.take(firsts)], squares[profile.take(firsts)] = gaps.sum(axis=0), (gaps * gaps).sum(axis=0)
    variance = (days * squares - sums**2) / (days * max(days - 1, 1))
    return [np.clip(moment, 0, 1e38).astype(np.float32).astype(float) for moment in (np.abs(total) / days, variance)]
