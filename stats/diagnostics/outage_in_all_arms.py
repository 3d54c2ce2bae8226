"""Detection of tracking outages that hit all arms: days whose event count collapses or surges against other days.

Every day forecasts every other day's count, from its own event rates by unit age (days since exposure). An outage must
contradict both the preceding week and the same weekday of other weeks, so that a trend, a weekly cycle or a rush of
new units is not mistaken for one.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from statistics import median

import numpy as np
from scipy import special

from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.diagnostics.outage_in_one_arm import AGE_CLASSES, WEEK, DailyEvents, Outage

# A day must miss its forecast by this factor, and by this many of the event log's day-to-day standard deviations.
MIN_FACTOR, MIN_STANDARD_DEVIATIONS = 1.7, 5
MONDAY, FRIDAY, SATURDAY, SUNDAY = 0, 4, 5, 6
# Ordinary working days can differ by this factor.
WORKDAY_VARIATION = 1.5
# The median of the absolute difference of two standard normal values.
MEDIAN_ABSOLUTE_DIFFERENCE = 0.954


@dataclass(frozen=True, eq=False)
class _DailyForecasts:
    """Each day's `observed` event count, and forecasts of it from the other days.

    `low[i, j]` and `high[i, j]` are day i's lower and higher forecasts of day j. Only the forecasts of days that are
    `trusted` are used, and a day loses that mark when it is found to be anomalous.
    """

    observed: Floats
    low: Floats
    high: Floats
    weekday: Ints
    trusted: Bools

    def plausible_range(self, day: int) -> tuple[float, float]:
        """Return the fewest and the most events that the day could have without an outage.

        The references are the same weekday in earlier weeks, or else in later weeks, or else recent working days.
        With no reference, as on a weekend when there is no other week, any count is plausible.
        """
        recent = self._recent_days(day)
        same_weekday = np.flatnonzero(self.trusted & (self.weekday == self.weekday[day]))
        # The first day has only new units, and may be partial.
        earlier = same_weekday[(same_weekday > 0) & (same_weekday < day)][-2:]
        later = same_weekday[same_weekday > day][:2]
        workdays = recent[self.weekday[recent] < SATURDAY]
        if len(recent) < 2:
            return 0.0, np.inf
        if len(earlier):
            lows, highs = self._forecast_with_trend(day, earlier, recent)
            low, high = lows.min(), highs.max()
        elif len(later):
            # A later week may have an outage too, so the tighter limits count.
            lows, highs = self._forecast_with_trend(day, later, recent)
            low, high = lows.max(), highs.min()
        elif self.weekday[day] < SATURDAY and len(workdays) > 1:
            lows, highs = self._forecast_with_trend(day, workdays, recent)
            low, high = lows.min() / WORKDAY_VARIATION, highs.max() * WORKDAY_VARIATION
        else:
            return 0.0, np.inf
        # The range also covers what the recent days forecast. The last of them may have lost some hours already.
        recent_lows, recent_highs = self.low[recent, day], self.high[recent, day]
        return (
            min(low, median(recent_lows.tolist()), recent_lows[-2:].max()),
            max(high, median(recent_highs.tolist()), recent_highs[-1]),
        )

    def is_near_recent_days(self, day: int, factor: float) -> bool:
        """Return whether the latest days forecast a day's count within a factor. If so, it is surely plausible."""
        lows, highs = (own[self._recent_days(day)[-2:], day].tolist() for own in (self.low, self.high))
        return not lows or bool(max(lows) <= factor * self.observed[day] and self.observed[day] <= factor * highs[-1])

    def log_count_sd(self) -> float:
        """Return a robust standard deviation of the log daily count, about the forecast of a day or a week before.

        Of those two forecasts, the more accurate counts.
        """
        estimates = []
        for lag in (1, WEEK):
            observed, expected = self.observed[lag:], self.low.diagonal(lag)
            is_valid = self.trusted[lag:] & self.trusted[:-lag] & (observed * expected > 0)
            if is_valid.sum() > 2:
                log_errors = np.log(observed[is_valid] / expected[is_valid])
                estimates.append(float(np.median(np.abs(log_errors))) / MEDIAN_ABSOLUTE_DIFFERENCE)
        return min(estimates, default=0.0)

    def _recent_days(self, day: int) -> Ints:
        """Return the last seven trusted days before `day`."""
        return np.flatnonzero(self.trusted[:day])[-WEEK:]

    def _forecast_with_trend(self, day: int, references: Ints, recent: Ints) -> tuple[Floats, Floats]:
        """Return each reference day's low and high forecasts of `day`, widened by the `recent` days' weekly trend."""
        trends = np.array([self._weekly_trend(recent, reference - day) for reference in references.tolist()])
        return self.low[references, day] * np.minimum(trends, 1), self.high[references, day] * np.maximum(trends, 1)

    def _weekly_trend(self, days: Ints, lag: int) -> float:
        """Return the median ratio of the counts on `days` to their forecasts from `lag` days away.

        It is 1 if the lag is not a whole number of weeks, or if there is nothing to compare.
        """
        if lag % WEEK:
            return 1.0
        ratios = []
        for day in days.tolist():
            other = day + lag
            if 0 <= other < len(self.observed) and self.trusted[other] and self.observed[day] * self.low[other, day]:
                ratios.append(self.observed[day] / self.low[other, day])
        return float(median(ratios)) if ratios else 1.0


def find_outages_in_all_arms(daily: DailyEvents, usable: Bools, alpha: float) -> Iterator[Outage]:
    """Yield the periods in which the events of all arms together are significantly below or above their forecast.

    Only `usable` days are examined, and `alpha` is Bonferroni-corrected for their number.
    """
    observed = daily.events.sum(axis=0).sum(axis=0)
    usable = usable & (np.cumsum(observed) > 0)
    expected = _expected_counts(daily, observed, usable)
    directions = np.sign(observed - expected).tolist()
    for direction, run in groupby(np.flatnonzero(usable).tolist(), lambda day: directions[day]):
        days = np.array(list(run))
        if not direction or _is_long_weekend(observed, daily.weekday, usable, days):
            continue
        run_observed, run_expected = observed[days].sum(), expected[days].sum()
        dispersion = observed @ daily.dispersion / observed.sum()
        if direction > 0:
            dispersion = max(dispersion, daily.dispersion[days].max())
        # This is the Poisson deviance. The last divisor allows for the noise in the forecasts.
        statistic = 2 * special.kl_div(run_observed, run_expected) / dispersion / (2 + len(days) / WEEK)
        if special.chdtrc(1, statistic) * usable.sum() < alpha:
            yield Outage(int(days[0]), int(days[-1]), None, float(run_observed / run_expected))


def _expected_counts(daily: DailyEvents, observed: Floats, usable: Bools) -> Floats:
    """Return the observed daily counts, with each anomalous one replaced by the nearest plausible count."""
    events, units = daily.events.sum(axis=0), daily.units.sum(axis=0)
    by_age = _forecast_matrix(events, units)
    by_age_class = _forecast_matrix(np.add.reduceat(events, AGE_CLASSES), np.add.reduceat(units, AGE_CLASSES))
    forecasts = _DailyForecasts(
        observed, np.minimum(by_age, by_age_class), np.maximum(by_age, by_age_class), daily.weekday, usable.copy()
    )
    factor = max(MIN_FACTOR, np.exp(MIN_STANDARD_DEVIATIONS * forecasts.log_count_sd()))
    expected = observed.copy()
    for day in np.flatnonzero(usable).tolist():
        if forecasts.is_near_recent_days(day, factor):
            continue
        low, high = forecasts.plausible_range(day)
        if factor * observed[day] < low or observed[day] > factor * high > 0:
            expected[day] = low if observed[day] < low else high
            forecasts.trusted[day] = False
    # A long outage hides its first days, since the same weekdays of later weeks are as empty. So extend it backwards.
    for day in np.flatnonzero(usable[:-1] & forecasts.trusted[:-1])[::-1].tolist():
        is_short = observed < expected
        continues = is_short[day + 1] and day + WEEK < len(observed) and is_short[day + WEEK]
        if continues and factor * observed[day] < expected[day + 1]:
            expected[day] = expected[day + 1]
    return expected


def _forecast_matrix(events: Floats, units: Floats) -> Floats:
    """Return a matrix whose entry [i, j] is day j's expected event count at day i's event rates by unit age.

    `events` and `units` are ages × days. An age that a day lacks takes the rate of the next younger age, or else of
    the youngest that the day has.
    """
    ages = np.arange(len(units))[:, None]
    source_age = np.maximum.accumulate(np.where(units > 0, ages, np.argmax(units > 0, axis=0)), axis=0)
    rates = np.take_along_axis(events / np.maximum(units, 1), source_age, axis=0)
    return np.asarray(rates.T @ units)


def _is_long_weekend(observed: Floats, weekday: Ints, usable: Bools, days: Ints) -> bool:
    """Return whether `days` look like a holiday: empty, from Friday to Monday, at a business that shuts at weekends."""
    weekend_days = (usable & (weekday == day) for day in (SATURDAY, SUNDAY))
    shuts_at_weekends = any(mask.sum() > 1 and not observed[mask].any() for mask in weekend_days)
    are_around_weekend = bool(((weekday[days] >= FRIDAY) | (weekday[days] == MONDAY)).all())
    return shuts_at_weekends and not observed[days].any() and are_around_weekend
