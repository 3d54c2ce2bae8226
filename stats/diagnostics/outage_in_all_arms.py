"""Days on which a metric's events collapse or surge in all arms, beside the days around them.

Each other day forecasts a day's events, from its own rates by the units' ages. A fault must defy the week before and
the same weekday too, so that neither a trend, a weekly cycle nor a rush of new units is one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy import special

from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.diagnostics.outage_in_one_arm import AGE_CLASSES, WEEK, Daily, Outage

# A day must be off by this factor, and by this many of the log's own standard deviations.
LEAST_FACTOR, DEVIATIONS = 1.7, 5
FRIDAY, SATURDAY = 4, 5
# Working days can differ by this factor.
WEEKDAYS_APART = 1.5
# The median of the absolute difference of two standard normal values.
MEDIAN_STEP = 0.954


@dataclass(frozen=True, eq=False)
class _Days:
    """`low` and `high` are forecasts, as the day that forecasts × the day forecast. Only `sound` days may."""

    total: Floats
    low: Floats
    high: Floats
    weekday: Ints
    sound: Bools

    def bounds(self, day: int) -> tuple[float, float]:
        """The fewest and most events that a day could well have. With no other week, a weekend could have any."""
        lately = np.flatnonzero(self.sound[:day])[-WEEK:]
        alike = np.flatnonzero(self.sound & (self.weekday == self.weekday[day]))
        # The first day has only new units, and may be partial.
        earlier, later = alike[(alike > 0) & (alike < day)][-2:], alike[alike > day][:2]
        working = lately[self.weekday[lately] < SATURDAY]
        if len(lately) < 2 or not (len(earlier) or len(later) or (self.weekday[day] < SATURDAY and len(working) > 1)):
            return 0.0, np.inf
        others = earlier if len(earlier) else later if len(later) else working
        trends = np.array([self._trend(lately, other - day) for other in others])
        lows, highs = self.low[others, day] * np.minimum(trends, 1), self.high[others, day] * np.maximum(trends, 1)
        if others is working:
            lows, highs = lows / WEEKDAYS_APART, highs * WEEKDAYS_APART
        # A later week may be faulty too.
        low, high = (lows.max(), highs.min()) if others is later else (lows.min(), highs.max())
        return min(low, self.recent(day)), max(
            high, float(np.median(self.high[lately, day])), self.high[lately[-1], day]
        )

    def recent(self, day: int) -> float:
        """What the days just before suggest, of which the last may have lost some hours already."""
        lately = self.low[np.flatnonzero(self.sound[:day])[-WEEK:], day]
        return min(float(np.median(lately)), lately[-2:].max()) if len(lately) else 0.0

    def _trend(self, days: Ints, lag: int) -> float:
        """How some days compare with those so many days away."""
        pairs = [(day + lag, day) for day in days if 0 <= day + lag < len(self.total) and self.sound[day + lag]]
        ratios = [
            self.total[day] / self.low[other, day] for other, day in pairs if self.total[day] * self.low[other, day]
        ]
        return float(np.median(ratios)) if ratios and not lag % WEEK else 1.0

    def noise(self) -> float:
        """The standard deviation of the days' log levels, by the day or the week before, whichever tells better."""
        found = []
        for lag in (1, WEEK):
            seen, due = self.total[lag:], self.low.diagonal(lag)
            if (known := self.sound[lag:] & self.sound[:-lag] & (seen * due > 0)).sum() > 2:
                found.append(float(np.median(np.abs(np.log(seen[known] / due[known])))) / MEDIAN_STEP)
        return min(found, default=0.0)


def in_all_arms(daily: Daily, usable: Bools, level: float) -> Iterator[Outage]:
    events, units = daily.events.sum(axis=0), daily.units.sum(axis=0)
    total = events.sum(axis=0)
    usable = usable & (np.cumsum(total) > 0)
    both = (
        _forecasts(events, units),
        _forecasts(np.add.reduceat(events, AGE_CLASSES), np.add.reduceat(units, AGE_CLASSES)),
    )
    days = _Days(total, np.minimum(*both), np.maximum(*both), daily.weekday, usable.copy())
    factor, due = max(LEAST_FACTOR, np.exp(DEVIATIONS * days.noise())), total.copy()
    for day in np.flatnonzero(usable).tolist():
        low, high = days.bounds(day)
        if factor * total[day] < low or total[day] > factor * high > 0:
            due[day], days.sound[day] = low if total[day] < low else high, False
    # A long outage hides its first days, whose later weeks are as empty.
    for day in np.flatnonzero(usable[:-1] & days.sound[:-1])[::-1].tolist():
        goes_on = total[day + 1] < due[day + 1] and day + WEEK < len(total) and total[day + WEEK] < due[day + WEEK]
        if goes_on and factor * total[day] < due[day + 1]:
            due[day], days.sound[day] = due[day + 1], False
    for direction, run in groupby(np.flatnonzero(usable).tolist(), np.sign(total - due).tolist().__getitem__):
        own = np.array(list(run))
        if direction and not _is_long_weekend(total, daily.weekday, usable, own):
            seen, expected = total[own].sum(), due[own].sum()
            clump = max(total @ daily.clump / total.sum(), daily.clump[own].max() * (direction > 0))
            # The days that forecast are noisy too.
            statistic = 2 * special.kl_div(seen, expected) / clump / (2 + len(own) / WEEK)
            if special.chdtrc(1, statistic) * usable.sum() < level:
                yield Outage(int(own[0]), int(own[-1]), None, float(seen / expected))


def _forecasts(events: Floats, units: Floats) -> Floats:
    """From rows of ages. An age that a day lacks takes the rate of a younger one, or else of the youngest."""
    ages = np.arange(len(units))[:, None]
    known = np.maximum.accumulate(np.where(units > 0, ages, np.argmax(units > 0, axis=0)), axis=0)
    return np.asarray(np.take_along_axis(events / np.maximum(units, 1), known, axis=0).T @ units)


def _is_long_weekend(total: Floats, weekday: Ints, usable: Bools, days: Ints) -> bool:
    """A business that shuts at the weekend shuts on the holidays beside it too."""
    shuts = any(
        (own := usable & (weekday == day)).sum() > 1 and not total[own].any() for day in (SATURDAY, SATURDAY + 1)
    )
    return shuts and not total[days].any() and bool(((weekday[days] >= FRIDAY) | (weekday[days] == 0)).all())
