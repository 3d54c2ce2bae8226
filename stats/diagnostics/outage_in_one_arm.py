"""Detection of tracking outages in one arm: days on which its events collapse or surge relative to another arm's.

A unit's age is the number of days since its exposure. A treatment's effect may depend on age, as a novelty effect
does, so the arms are compared within classes of age wherever the data allows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from liftsift.stats.array_types import Bools, Floats, Ints

# The first age, in days, of each class of units whose event rate and treatment effect may differ.
AGE_CLASSES = (0, 1, 2, 4)
# The smallest factor by which an outage changes an arm's events.
MIN_FACTOR = 1.15
# If all units enter at once, age and date coincide, and the first days can be judged only by ignoring age. An outage
# then needs a larger factor. It must also have normal days on both sides, or be a collapse that no novelty could cause.
MIN_FACTOR_IGNORING_AGE, COLLAPSE_FACTOR = 1.3, 0.25
# An outage is abrupt: this proportion of its size must show against the nearby days, and against the same weekdays.
MIN_ABRUPTNESS, NEARBY_DAYS = 0.5, 3
# For the Bonferroni correction, the overlapping candidate periods count as this many independent tests a day.
TESTS_PER_DAY = 4
MAX_OUTAGES = 6
WEEK = 7


@dataclass(frozen=True, eq=False)
class DailyEvents:
    """A metric's `events`, and the `units` that could have had them. Both are arms × ages × days.

    `dispersion` is, for each day, the variance of its event count over the mean: how many events the average event's
    unit has that day. `persistence`, from 0 to 1, is the correlation between a unit's counts on different days.
    """

    events: Floats
    units: Floats
    dispersion: Floats
    persistence: float
    weekday: Ints

    def effective_event_count(self, events: Floats, days: Bools) -> Floats:
        """Return the number of independent events that are as informative as the daily `events` on some days.

        `days` is a mask of days, or one such mask for each of several periods.
        """
        variances = events * self.dispersion
        variance = (1 - self.persistence) * (days @ variances) + self.persistence * (days @ np.sqrt(variances)) ** 2
        return np.asarray((days @ events) ** 2 / np.maximum(variance, 1e-9))


@dataclass(frozen=True)
class Outage:
    """A collapse or surge: from the `first` day to the `last`, an arm had `factor` times its expected events.

    `arm` is None if all arms were affected.
    """

    first: int
    last: int
    arm: int | None
    factor: float


def find_outages_in_one_arm(daily: DailyEvents, arm: int, usable: Bools, alpha: float) -> list[Outage]:
    """Return the outages in `arm` or in control: periods in which the ratio of their events changes abruptly.

    Only `usable` days are examined. The most significant period is taken out, and the search is repeated.
    """
    outages, usable = [], usable.copy()
    for _ in range(MAX_OUTAGES):
        by_age = _ArmAgainstControl.from_daily(daily, arm, usable, AGE_CLASSES)
        ignoring_age = _ArmAgainstControl.from_daily(daily, arm, usable, (0,))
        early_days = ignoring_age.usable & ~by_age.usable
        period = by_age.find_anomalous_period(np.log(MIN_FACTOR), alpha)
        holds_by_age = period is not None
        if period is None:
            period = ignoring_age.find_anomalous_period(np.log(MIN_FACTOR_IGNORING_AGE), alpha)
            if period is None:
                break
        elif period[by_age.usable.argmax()]:
            # The outage borders the early days, so it includes them if they resemble it more than the normal days.
            inside = ignoring_age.raw_log_odds_ratio(period)
            outside = ignoring_age.raw_log_odds_ratio(by_age.usable & ~period)
            early = ignoring_age.raw_log_odds_ratio(early_days)
            if abs(early - inside) < abs(early - outside):
                period |= early_days
        outage = _attribute_outage(daily, arm, ignoring_age, period)
        is_interior = not period[np.flatnonzero(ignoring_age.usable)[[0, -1]]].any()
        if not holds_by_age and outage.factor > COLLAPSE_FACTOR and not (is_interior and (period & early_days).any()):
            break
        outages.append(outage)
        usable &= ~period
    return sorted(outages, key=lambda outage: outage.first)


@dataclass(frozen=True, eq=False)
class _ArmAgainstControl:
    """Daily event counts of one treatment arm and control. They are zero on days that are not `usable`.

    `total` counts both arms' events, and `observed` the treatment's. Given the total, the treatment should have
    `expected` events under its average effect on each age class, and `expected_without_effect` under no effect.
    """

    daily: DailyEvents
    usable: Bools
    total: Floats
    observed: Floats
    expected: Floats
    expected_without_effect: Floats

    @classmethod
    def from_daily(
        cls, daily: DailyEvents, arm: int, usable: Bools, age_classes: tuple[int, ...]
    ) -> _ArmAgainstControl:
        """Sum the events over the ages and days at which both arms have units.

        An age class that is seen on too few days is left out, since its effect would absorb an outage.
        """
        has_both_arms = daily.units[[0, arm]].all(axis=0) & usable
        class_widths = np.diff([*age_classes, len(has_both_arms)])
        days_seen = np.count_nonzero(np.add.reduceat(has_both_arms, age_classes), axis=1)
        is_seen_enough = np.repeat(days_seen >= NEARBY_DAYS, class_widths)[:, None]
        control, treatment = daily.events[[0, arm]] * has_both_arms * is_seen_enough
        allocation = daily.units[arm] / np.maximum(daily.units[0] + daily.units[arm], 1)
        # Their ratio is the treatment's event rate over control's, in each age class.
        numerator = np.add.reduceat((treatment * (1 - allocation)).sum(axis=1), age_classes) + 0.1
        denominator = np.add.reduceat((control * allocation).sum(axis=1), age_classes) + 0.1
        treatment_weight = np.repeat(numerator / denominator, class_widths)[:, None] * allocation
        total = control + treatment
        return cls(
            daily=daily,
            usable=total.any(axis=0),
            total=total.sum(axis=0),
            observed=treatment.sum(axis=0),
            expected=(total * treatment_weight / (treatment_weight + 1 - allocation)).sum(axis=0),
            expected_without_effect=(total * allocation).sum(axis=0),
        )

    def excess_log_odds(self, days: Bools) -> Floats:
        """Return the log odds by which the treatment's events on some days exceed what its average effect predicts."""
        return self._log_odds_against(days, self.expected)

    def raw_log_odds_ratio(self, days: Bools) -> Floats:
        """Return the log odds by which the treatment's events on some days exceed what no effect predicts."""
        return self._log_odds_against(days, self.expected_without_effect)

    def find_anomalous_period(self, min_log_factor: float, alpha: float) -> Bools | None:
        """Return a mask of the consecutive days that differ most significantly from the rest (a scan statistic).

        Return None unless the difference is large enough, significant at `alpha`, and abrupt.
        """
        usable_days = np.flatnonzero(self.usable)
        if len(usable_days) < 2:
            return None
        first, last = (usable_days[index] for index in np.triu_indices(len(usable_days)))
        all_days = np.arange(len(self.usable))
        periods = (first[:, None] <= all_days) & (all_days <= last[:, None]) & self.usable
        periods = periods[periods.sum(axis=1) < len(usable_days)]
        contrast, statistic = self._compare_periods(periods, self.usable & ~periods)
        best = int(np.argmax(statistic * (np.abs(contrast) >= min_log_factor)))
        critical = special.chdtri(1, alpha / TESTS_PER_DAY / len(usable_days))
        is_large = abs(contrast[best]) >= min_log_factor and statistic[best] > critical
        if not (is_large and statistic[best] > critical * self._overdispersion()):
            return None
        return self._choose_anomalous_side(periods[best]) if self._is_abrupt(periods[best], contrast[best]) else None

    def _log_odds_against(self, days: Bools, expected: Floats) -> Floats:
        """Return the logit of the treatment's observed proportion of the events on some days, minus the expected."""
        total = days @ self.total
        p = np.clip(days @ expected / np.maximum(total, 1), 1e-9, 1 - 1e-9)
        return np.asarray(special.logit((days @ self.observed + p) / (total + 1)) - special.logit(p))

    def _compare_periods(self, inside: Bools, outside: Bools) -> tuple[Floats, Floats]:
        """Return the difference in excess log odds between two sets of days, and its likelihood-ratio statistic."""
        expected_log_odds = special.logit(np.clip(inside @ self.expected / (inside @ self.total), 1e-9, 1 - 1e-9))
        excess_inside, excess_outside = self.excess_log_odds(inside), self.excess_log_odds(outside)
        p = special.expit([expected_log_odds + excess_inside, expected_log_odds + excess_outside])
        n = np.array([self.daily.effective_event_count(self.total, days) for days in (inside, outside)])
        pooled = (n * p).sum(axis=0) / n.sum(axis=0)
        divergences = special.rel_entr(p, pooled) + special.rel_entr(1 - p, 1 - pooled)
        return excess_inside - excess_outside, 2 * (n * divergences).sum(axis=0)

    def _overdispersion(self) -> float:
        """Return the factor, at least 1, by which day-to-day variance exceeds that of independent units.

        Clustered units are one cause of it.
        """
        single_days = np.eye(len(self.usable), dtype=bool)[self.usable]
        if len(single_days) <= WEEK:
            return 1.0
        _, statistics = self._compare_periods(single_days[1:], single_days[:-1])
        return max(float(np.median(statistics) / special.chdtri(1, 0.5)) / 2, 1.0)

    def _is_abrupt(self, period: Bools, contrast: float) -> bool:
        """Return whether enough of the period's `contrast` shows at its start, at its end, and on the same weekdays."""
        inside, outside = np.flatnonzero(period), np.flatnonzero(self.usable & ~period)
        comparisons = [
            (inside[:NEARBY_DAYS], outside[outside < inside[0]][-NEARBY_DAYS:]),
            (inside[-NEARBY_DAYS:], outside[outside > inside[-1]][:NEARBY_DAYS]),
            (inside, outside[np.isin(self.daily.weekday[outside], self.daily.weekday[inside])]),
        ]
        all_days = np.arange(len(period))
        jumps = (
            self.excess_log_odds(np.isin(all_days, days)) - self.excess_log_odds(np.isin(all_days, references))
            for days, references in comparisons
            if len(references)
        )
        return all(jump / contrast >= MIN_ABRUPTNESS for jump in jumps)

    def _choose_anomalous_side(self, period: Bools) -> Bools:
        """Return the period, or the other days if they are more likely to be the outage.

        A period that includes the first or last day only splits the experiment in two. The outage is then the later
        part if the arms differ more there or it has at most a quarter of the days, and otherwise the earlier part.
        """
        first, last = np.flatnonzero(self.usable)[[0, -1]]
        if not (period[first] or period[last]):
            return period
        rest = self.usable & ~period
        period_differs_more = abs(self.raw_log_odds_ratio(period)) >= abs(self.raw_log_odds_ratio(rest))
        later, later_differs_more = (period, period_differs_more) if period[last] else (rest, not period_differs_more)
        return later if later_differs_more or 4 * later.sum() <= self.usable.sum() else self.usable & ~later


def _attribute_outage(daily: DailyEvents, arm: int, counts: _ArmAgainstControl, period: Bools) -> Outage:
    """Attribute an anomalous period to `arm` or to control: whichever departs more from its usual event rate.

    The usual rate is that of the same weekdays outside the period, or else of all the other days.
    """
    days, rest = np.flatnonzero(period), counts.usable & ~period
    same_weekdays = rest & np.isin(daily.weekday, daily.weekday[days])
    reference = same_weekdays if same_weekdays.any() else rest
    events, units = daily.events[[0, arm]].sum(axis=1), daily.units[[0, arm]].sum(axis=1)
    rates_inside, usual_rates = ((events @ mask + 0.5) / (units @ mask) for mask in (period, reference))
    is_in_treatment = bool(np.argmax(np.abs(np.log(rates_inside / usual_rates))))
    contrast = float(counts.raw_log_odds_ratio(period) - counts.raw_log_odds_ratio(rest))
    has_events = events[int(is_in_treatment)] @ period
    factor = float(np.exp(contrast if is_in_treatment else -contrast)) if has_events else 0.0
    return Outage(int(days[0]), int(days[-1]), arm if is_in_treatment else 0, factor)
