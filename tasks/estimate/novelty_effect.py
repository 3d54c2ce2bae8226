"""The `novelty` check: whether a lift fades (novelty effect) or grows (primacy effect) with the days since exposure."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf

from liftsift.formatting import format_percent, quote
from liftsift.results import Check, build_warning_check
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import standard_error
from liftsift.stats.estimation.treatment_effects import Columns, compare
from liftsift.stats.testing.confidence_intervals import WelchTest
from liftsift.stats.testing.skewed_metrics import adjust_test_for_skew
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.aggregate.moments.by_days_since_exposure import EarlyAndLatePeriods

NOVELTY_ALPHA = 0.003
# A ratio of two means is close to normal only if each is this many standard errors from zero.
MIN_MEAN_Z = 5


@dataclass(frozen=True)
class _LiftChange:
    """A test of whether a lift differs between units' early days and their later days. `lifts` has both."""

    metric: str
    variant: str
    p_value: float
    lifts: dict[range, float]

    def describe(self) -> str:
        early, late = self.lifts.values()
        if early * late < 0 and 2 * abs(late) > abs(early) > abs(late) / 2:
            verb = "reverses"
        else:
            verb = "fades" if abs(early) > abs(late) else "grows"
        lifts = ", then ".join(
            f"{format_percent(lift, signed=True)} on {_name_days(days)}" for days, lift in self.lifts.items()
        )
        return (
            f"The lift of {quote(self.metric)} in {quote(self.variant)} {verb}: {lifts} since exposure, "
            "among units that have been in the experiment that long."
        )


def check_novelty(aggregates: Aggregates) -> list[Check]:
    """Warn of lifts that change with the days since exposure. Return no check if none could be tested."""
    changes = [
        change for periods in aggregates.early_and_late for change in _test_changes(periods, aggregates.variants)
    ]
    if not changes:
        return []
    clearest: dict[tuple[str, str], _LiftChange] = {}
    for change in sorted(changes, key=lambda change: change.p_value, reverse=True):
        if change.p_value * len(changes) < NOVELTY_ALPHA:
            clearest[change.metric, change.variant] = change
    warnings = [change.describe() for change in reversed(clearest.values())]
    check = build_warning_check(
        "novelty", warnings, "No lift changes with the days since exposure by more than chance."
    )
    if warnings:
        advice = "The reported lift averages over those days, so for the long term, go by the later days or run longer."
        check = check.model_copy(update={"message": f"{check.message} {advice}"})
    return [check]


def _test_changes(periods: EarlyAndLatePeriods, variants: list[str]) -> Iterator[_LiftChange]:
    """Test each way of cutting the days since exposure into an early and a late period, in each variant.

    A constant lift leaves the ratio of early to late values the same in both arms, so that ratio is what is compared.
    """
    for arm in range(1, len(variants)):
        arms = periods.moments.reweighted_for(arm)
        for index, cut in enumerate(periods.cuts):
            early, late = 2 * index, 2 * index + 1
            if not all(_is_far_from_zero(arms[side], column) for side in (0, arm) for column in (early, late)):
                continue
            comparison = compare(arms, arm, Columns(early, late))
            if standard_error(arms, comparison.difference) and comparison.dof[[0, arm]].min() >= 1:
                test = adjust_test_for_skew(
                    WelchTest.from_comparison(arms, comparison), arms, arm, early, comparison, inf
                )
                control, treatment = arms[0].mean, arms[arm].mean
                lifts = {
                    days: float((treatment[column] - control[column]) / abs(control[column]))
                    for days, column in ((periods.days[:cut], early), (periods.days[cut:], late))
                }
                yield _LiftChange(periods.metric, variants[arm], test.p_value, lifts)


def _is_far_from_zero(arm: Moments, column: int) -> bool:
    total, total_se = arm.mean[column] * arm.count(column), max(arm.cluster_products[column, column], 0) ** 0.5
    return bool(abs(total) > MIN_MEAN_Z * total_se)


def _name_days(days: range) -> str:
    return f"day {days.start}" if len(days) == 1 else f"days {days.start} to {days[-1]}"
