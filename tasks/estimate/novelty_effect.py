"""The check `novelty`: whether a lift fades or grows with the days since exposure."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

from liftsift.formatting import percent, quoted
from liftsift.results import Check, doubting
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import standard_error
from liftsift.stats.estimation.treatment_effects import Columns, compare
from liftsift.stats.testing.confidence_intervals import Uncertainty
from liftsift.stats.testing.skewed_metrics import allowing_for_skew
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.aggregate.moments.by_days_since_exposure import Stretches

LEVEL = 0.003
# A mean needs so many standard errors between it and zero for a ratio of two to be near normal.
STEADY = 5


@dataclass(frozen=True)
class _Change:
    metric: str
    variant: str
    p_value: float
    lifts: dict[range, float]

    @property
    def told(self) -> str:
        early, late = self.lifts.values()
        how = "turns round" if early * late < 0 and 2 * abs(late) > abs(early) > abs(late) / 2 else None
        how = how or ("fades" if abs(early) > abs(late) else "grows")
        sizes = ", then ".join(f"{percent(lift, signed=True)} on {_days(days)}" for days, lift in self.lifts.items())
        return (
            f"The lift of {quoted(self.metric)} in {quoted(self.variant)} {how}: {sizes}, in units with all those days."
        )


def novelty(aggregates: Aggregates) -> list[Check]:
    """A constant lift leaves the ratio of a unit's first days to its later ones as it is."""
    tried = [change for each in aggregates.stretches for change in _changes(each, aggregates.variants)]
    clear = sorted((each for each in tried if each.p_value * len(tried) < LEVEL), key=lambda each: -each.p_value)
    doubts = list({(each.metric, each.variant): each.told for each in clear}.values())[::-1]
    check = doubting("novelty", doubts, "No lift changes with the days since exposure by more than chance can explain.")
    advice = " The headline averages over those days, and may not be what lasts." * bool(doubts)
    return [check.model_copy(update={"message": check.message + advice})] * bool(tried)


def _changes(stretches: Stretches, variants: list[str]) -> Iterator[_Change]:
    for arm in range(1, len(variants)):
        arms = stretches.summarised.against(arm)
        for number, cut in enumerate(stretches.cuts):
            columns = {stretches.days[:cut]: 2 * number, stretches.days[cut:]: 2 * number + 1}
            if not all(_is_steady(arms[each], column) for each in (0, arm) for column in columns.values()):
                continue
            comparison = compare(arms, arm, Columns(2 * number, 2 * number + 1))
            if standard_error(arms, comparison.difference) and comparison.dof[[0, arm]].min() >= 1:
                test = allowing_for_skew(Uncertainty.of(arms, comparison), arms, arm, 2 * number, comparison, inf)
                means = {days: (arms[0].mean[column], arms[arm].mean[column]) for days, column in columns.items()}
                lifts = {days: float((new - old) / abs(old)) for days, (old, new) in means.items()}
                yield _Change(stretches.metric, variants[arm], test.p_value, lifts)


def _is_steady(arm: Moments, column: int) -> bool:
    return bool(
        abs(arm.mean[column]) * arm.count(column) > STEADY * max(arm.cluster_products[column, column], 0) ** 0.5
    )


def _days(days: range) -> str:
    return f"day {days.start}" if len(days) == 1 else f"days {days.start} to {days[-1]}"
