"""Days on which a metric's events collapse or surge in one arm, beside another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from liftsift.stats.array_types import Bools, Floats, Ints

# The first ages, in days, of the classes of units whose events may differ in number and in effect.
AGE_CLASSES = (0, 1, 2, 4)
# The least factor of a fault in one arm. Where all units enter at once, ages are days, and the first days can be judged
# only with no classes: then a fault must end on both sides, or be a collapse that no novelty effect could make.
LEAST_FACTOR, LEAST_EARLY_FACTOR, COLLAPSE = 1.15, 1.3, 0.25
# A fault has edges: it must show this share of its size against the days beside it, and against the same weekdays.
ABRUPT, NEARBY_DAYS = 0.5, 3
# Overlapping stretches count as this many independent tests a day.
TESTS_A_DAY, MOST_FAULTS = 4, 6
WEEK = 7


@dataclass(frozen=True, eq=False)
class Daily:
    """`events` and the `units` that could have had them, by arm, age in days, and day.

    `clump` is how many events the average event's unit has that day, and `persistence` how alike a unit's days are.
    """

    events: Floats
    units: Floats
    clump: Floats
    persistence: float
    weekday: Ints

    def worth(self, events: Floats, chosen: Bools) -> Floats:
        """How many independent events those of some days are worth. `chosen` may be stretches × days."""
        squares = events * self.clump
        variance = (1 - self.persistence) * (chosen @ squares) + self.persistence * (chosen @ np.sqrt(squares)) ** 2
        return np.asarray((chosen @ events) ** 2 / np.maximum(variance, 1e-9))


@dataclass(frozen=True)
class Outage:
    """From the `first` day to the `last`, an `arm`, or with none every arm, had `factor` times its due."""

    first: int
    last: int
    arm: int | None
    factor: float


def in_one_arm(daily: Daily, arm: int, usable: Bools, level: float) -> list[Outage]:
    """Faults in an arm or in control, which change the two's shares of the events."""
    found, usable = [], usable.copy()
    for _ in range(MOST_FAULTS):
        by_age, raw = (_Pair.of(daily, arm, usable, classes) for classes in (AGE_CLASSES, (0,)))
        early = raw.usable & ~by_age.usable
        stretch = sure = by_age.worst(np.log(LEAST_FACTOR), level)
        if stretch is not None:
            own, rest, first = (raw.gap(each, raw.fair) for each in (stretch, by_age.usable & ~stretch, early))
            stretch |= early & stretch[by_age.usable.argmax()] & (abs(first - own) < abs(first - rest))
        elif (stretch := raw.worst(np.log(LEAST_EARLY_FACTOR), level)) is None:
            break
        outage, is_inner = _blamed(daily, arm, raw, stretch), not stretch[np.flatnonzero(raw.usable)[[0, -1]]].any()
        if sure is None and outage.factor > COLLAPSE and not (is_inner and (stretch & early).any()):
            break
        found.append(outage)
        usable &= ~stretch
    return sorted(found, key=lambda each: each.first)


@dataclass(frozen=True, eq=False)
class _Pair:
    """By day: the events of an arm and control in `total`, the arm's `own`, those that were `due` to it given its
    effect on each class of ages, and its `fair` part with no effect. Days that are not `usable` have none.
    """

    daily: Daily
    usable: Bools
    total: Floats
    own: Floats
    due: Floats
    fair: Floats

    @classmethod
    def of(cls, daily: Daily, arm: int, usable: Bools, classes: tuple[int, ...]) -> _Pair:
        shared = daily.units[[0, arm]].all(axis=0) & usable
        ages = np.diff([*classes, len(shared)])
        days_seen = np.count_nonzero(np.add.reduceat(shared, classes), axis=1)
        control, treatment = daily.events[[0, arm]] * shared * np.repeat(days_seen >= NEARBY_DAYS, ages)[:, None]
        share = daily.units[arm] / np.maximum(daily.units[0] + daily.units[arm], 1)
        rises, falls = (
            np.add.reduceat(each.sum(axis=1), classes) + 0.1 for each in (treatment * (1 - share), control * share)
        )
        odds = np.repeat(rises / falls, ages)[:, None] * share
        total = control + treatment
        sums = (each.sum(axis=0) for each in (total, treatment, total * odds / (odds + 1 - share), total * share))
        return cls(daily, total.any(axis=0), *sums)

    def gap(self, chosen: Bools, due: Floats | None = None) -> Floats:
        """The log odds by which the arm's events exceed their due on some days."""
        total = chosen @ self.total
        share = np.clip(chosen @ (self.due if due is None else due) / np.maximum(total, 1), 1e-9, 1 - 1e-9)
        return np.asarray(special.logit((chosen @ self.own + share) / (total + 1)) - special.logit(share))

    def worst(self, least: float, level: float) -> Bools | None:
        days = np.flatnonzero(self.usable)
        if len(days) < 2:
            return None
        first, last = (days[each] for each in np.triu_indices(len(days)))
        every = np.arange(len(self.usable))
        inside = (first[:, None] <= every) & (every <= last[:, None]) & self.usable
        inside = inside[inside.sum(axis=1) < len(days)]
        contrast, statistic = self._against(inside, self.usable & ~inside)
        best = int(np.argmax(statistic * (np.abs(contrast) >= least)))
        p_value = special.chdtrc(1, statistic[best] / self._dispersion()) * TESTS_A_DAY * len(days)
        if abs(contrast[best]) < least or p_value >= level or not self._has_edges(inside[best], contrast[best]):
            return None
        return self._faulty_side(inside[best])

    def _against(self, inside: Bools, outside: Bools) -> tuple[Floats, Floats]:
        """The difference of two gaps, and its likelihood-ratio statistic."""
        due = special.logit(np.clip(inside @ self.due / (inside @ self.total), 1e-9, 1 - 1e-9))
        shares = special.expit([due + self.gap(each) for each in (inside, outside)])
        sizes = np.array([self.daily.worth(self.total, each) for each in (inside, outside)])
        pooled = (sizes * shares).sum(axis=0) / sizes.sum(axis=0)
        deviances = special.rel_entr(shares, pooled) + special.rel_entr(1 - shares, 1 - pooled)
        return self.gap(inside) - self.gap(outside), 2 * (sizes * deviances).sum(axis=0)

    def _dispersion(self) -> float:
        """How much more the gaps vary from day to day than independent units would make them, as in clusters."""
        days = np.eye(len(self.usable), dtype=bool)[self.usable]
        if len(days) <= WEEK:
            return 1.0
        _, statistics = self._against(days[1:], days[:-1])
        return max(float(np.median(statistics) / special.chdtri(1, 0.5)) / 2, 1.0)

    def _has_edges(self, stretch: Bools, contrast: float) -> bool:
        inner, outer = np.flatnonzero(stretch), np.flatnonzero(self.usable & ~stretch)
        pairs = [
            (inner[:NEARBY_DAYS], outer[outer < inner[0]][-NEARBY_DAYS:]),
            (inner[-NEARBY_DAYS:], outer[outer > inner[-1]][:NEARBY_DAYS]),
            (inner, outer[np.isin(self.daily.weekday[outer], self.daily.weekday[inner])]),
        ]
        every = np.arange(len(stretch))
        steps = (self.gap(np.isin(every, own)) - self.gap(np.isin(every, other)) for own, other in pairs if len(other))
        return all(step / contrast >= ABRUPT for step in steps)

    def _faulty_side(self, stretch: Bools) -> Bools:
        """Where the days are merely split in two, the fault is where the arms differ more, or else is the last few."""
        rest, (first, last) = self.usable & ~stretch, np.flatnonzero(self.usable)[[0, -1]]
        differs_more = abs(self.gap(stretch, self.fair)) >= abs(self.gap(rest, self.fair))
        if not (stretch[first] or stretch[last]):
            return stretch
        later, is_later = (stretch, differs_more) if stretch[last] else (rest, not differs_more)
        return later if is_later or 4 * later.sum() <= self.usable.sum() else self.usable & ~later


def _blamed(daily: Daily, arm: int, pair: _Pair, stretch: Bools) -> Outage:
    """The fault is in whichever of the two strays further from its own level on comparable days."""
    days, rest = np.flatnonzero(stretch), pair.usable & ~stretch
    alike = rest & np.isin(daily.weekday, daily.weekday[days])
    alike = alike if alike.any() else rest
    events, units = (each[[0, arm]].sum(axis=1) for each in (daily.events, daily.units))
    inside, outside = ((events @ chosen + 0.5) / (units @ chosen) for chosen in (stretch, alike))
    in_arm = bool(np.argmax(np.abs(np.log(inside / outside))))
    contrast = float(pair.gap(stretch, pair.fair) - pair.gap(rest, pair.fair))
    factor = np.exp(contrast if in_arm else -contrast) * bool(events[int(in_arm)] @ stretch)
    return Outage(int(days[0]), int(days[-1]), arm * in_arm, float(factor))
