"""Choosing which of many A/B tests to ship, for the most expected profit at a given cost-weighted FDR.

The source is Basu and Berman, "Ranking by Lifts: A Cost-Benefit Approach to Large-Scale A/B Tests". A comparison is
one treatment against its control, and its local false discovery rate (lfdr) is the posterior probability that its
true lift is zero or less.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from liftsift.stats.argument_checks import (
    ROUNDING_TOLERANCE,
    as_array_of_size,
    as_finite_array,
    check_alpha,
    require_all,
)
from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.ranking.choose_tests_to_ship import bcds, knapsack, quadrants, sun_cai, two_stage_bh, weighted_bh
from liftsift.stats.ranking.log_lifts import LogLifts, log_relative_risk
from liftsift.stats.ranking.priors import BandedPriors, Prior, PriorScale, fit_priors, lift_posterior

# With fewer tests than this, no prior is fitted.
MIN_TESTS_FOR_PRIOR = 50


@dataclass(frozen=True, eq=False)
class Ranking:
    """The result of `rank_by_lifts` or `rank_log_lifts`. Each array has one entry per comparison, in the input's order.

    `lfdr`, `expected_lift`, `value` and `weight` are NaN, and `quadrant` is 0, for a comparison whose `log_lift` is
    NaN, and for all comparisons if `method` is "bh".

    Attributes:
        selected: Whether to ship the treatment.
        lfdr: The local false discovery rate: the posterior probability that the true lift is zero or less.
        expected_lift: The posterior mean of the relative lift, which is a shrinkage estimate. 0.02 means +2%.
        value: The expected profit from shipping: profit × expected_lift.
        weight: How much shipping uses of the false discovery budget: cost × (lfdr − alpha). If negative, it adds to it.
        quadrant: 1 if the value is positive and the weight is not (always shipped, but for one treatment per test),
            2 if both are positive, 3 if only the weight is (never shipped), and 4 if neither is.
        log_lift: The observed log(treatment / control). From counts, it is corrected for bias, and is NaN if there
            are too few to estimate it.
        se: The standard error of `log_lift`.
        method: "rbl" for Ranking by Lifts. "bh" if there were too few tests to fit a prior, so that
            Benjamini-Hochberg, weighted by cost, made the selection.
        prior: The prior that was given or fitted, or None if `method` is "bh". Where tests of different precision got
            different priors, it is their average.
        comparators: What other rules would select: "uncorrected" (one-sided p ≤ alpha), "adaptive_bh" (two-stage
            Benjamini-Hochberg) and, if there is a prior, "sun_cai" and "bcds" (Basu, Cai, Das and Sun).
    """

    selected: Bools
    lfdr: Floats
    expected_lift: Floats
    value: Floats
    weight: Floats
    quadrant: Ints
    log_lift: Floats
    se: Floats
    method: Literal["rbl", "bh"]
    prior: Prior | None
    comparators: dict[str, Bools]


def rank_by_lifts(
    control_conversions: ArrayLike,
    control_n: ArrayLike,
    treatment_conversions: ArrayLike,
    treatment_n: ArrayLike,
    *,
    alpha: float = 0.05,
    profit: ArrayLike = 1.0,
    cost: ArrayLike = 1.0,
    test: ArrayLike | None = None,
    prior: Prior | None = None,
    prior_scale: PriorScale = "auto",
) -> Ranking:
    """Choose which of many conversion-rate tests to ship, for the most expected profit.

    At most a proportion `alpha` of the shipping cost is expected to go to treatments whose true lift is zero or less.
    That guarantee is asymptotic in the number of tests, or exact if the true `prior` is given. The source is Basu and
    Berman, "Ranking by Lifts: A Cost-Benefit Approach to Large-Scale A/B Tests".

    With fewer than 50 tests and no `prior`, Benjamini-Hochberg, weighted by cost, chooses instead. A comparison is not
    ranked if its smaller arm is expected to have under five conversions, or under five units that do not convert.

    Args:
        control_conversions: The number of conversions in control, with one entry per comparison.
        control_n: The number of units in control. This and the next two may be one number for all comparisons.
        treatment_conversions: The number of conversions in the treatment.
        treatment_n: The number of units in the treatment.
        alpha: The cost-weighted false discovery rate to control, between 0 and 1.
        profit: What each comparison's control earns, so that a lift of 1% is worth 1% of it. One number, or one per
            comparison. It must not be negative.
        cost: What it costs to ship each treatment. One number, or one per comparison. It must be above zero.
        test: A label for each comparison's A/B test. At most one treatment of a test is selected. By default every
            comparison is a separate test.
        prior: The distribution of the true lifts. By default it is fitted to the data (empirical Bayes).
        prior_scale: How a prior is fitted. "standardised" models each log lift over its standard error. "auto" also
            tries a prior on the log lift itself, and keeps the one that fits better.

    Returns:
        A `Ranking`, whose boolean array `selected` marks the treatments to ship.

    Raises:
        ValueError: If the arguments differ in length or are not finite; if conversions are negative, fractional or
            more than the units; or if `alpha`, `profit`, `cost`, `prior` or `prior_scale` is invalid.

    Example:
        In 100 tests with 10,000 units an arm, ten treatments raise the conversions from 500 to 650:

        >>> from liftsift.stats import rank_by_lifts
        >>> treatment_conversions = [650] * 10 + [480, 500, 520] * 30
        >>> ranking = rank_by_lifts([500] * 100, 10_000, treatment_conversions, 10_000)
        >>> ranking.method
        'rbl'
        >>> ranking.selected.nonzero()[0].tolist()
        [0, 1, 2, 3, 4, 5, 6, 7, 8, 9]
    """
    size = len(as_finite_array(control_conversions, "control_conversions"))
    control = _check_counts("control", control_conversions, control_n, size)
    treatment = _check_counts("treatment", treatment_conversions, treatment_n, size)
    lifts = log_relative_risk(*control, *treatment)
    return RankingProblem.of(lifts, profit, cost, test, prior, scale=prior_scale).ranked(alpha)


def rank_log_lifts(
    log_lift: ArrayLike,
    se: ArrayLike,
    *,
    alpha: float = 0.05,
    profit: ArrayLike = 1.0,
    cost: ArrayLike = 1.0,
    test: ArrayLike | None = None,
    prior: Prior | None = None,
    prior_scale: PriorScale = "auto",
) -> Ranking:
    """Choose which of many tests to ship, for the most expected profit, from their lifts on any metric.

    This is `rank_by_lifts`, with the same guarantee, for log lifts that are already estimated and about normal.

    Args:
        log_lift: The log of the treatment's mean over control's, with one entry per comparison. Higher is better.
        se: The standard error of each log lift, or one number for all. It must be above zero.
        alpha: The cost-weighted false discovery rate to control, between 0 and 1.
        profit: What each comparison's control earns, so that a lift of 1% is worth 1% of it. One number, or one per
            comparison. It must not be negative.
        cost: What it costs to ship each treatment. One number, or one per comparison. It must be above zero.
        test: A label for each comparison's A/B test. At most one treatment of a test is selected. By default every
            comparison is a separate test.
        prior: The distribution of the true lifts. By default it is fitted to the data, which takes 50 tests. With
            fewer, Benjamini-Hochberg, weighted by cost, chooses instead.
        prior_scale: How a prior is fitted. "standardised" models each log lift over its standard error. "auto" also
            tries a prior on the log lift itself, and keeps the one that fits better.

    Returns:
        A `Ranking`, whose boolean array `selected` marks the treatments to ship.

    Raises:
        ValueError: If the arguments differ in length or are not finite, or if `se`, `alpha`, `profit`, `cost`, `prior`
            or `prior_scale` is invalid.

    Example:
        Three comparisons are too few to fit a prior. The first two belong to one test, so only the better one ships.

        >>> from liftsift.stats import rank_log_lifts
        >>> ranking = rank_log_lifts([0.08, 0.10, 0.01], se=0.02, test=["checkout", "checkout", "banner"])
        >>> ranking.method, ranking.selected.tolist()
        ('bh', [False, True, False])
    """
    values = as_finite_array(log_lift, "log_lift")
    standard_errors = as_array_of_size(se, "se", len(values))
    require_all(standard_errors > 0, "se", "is not above zero")
    return RankingProblem.of(LogLifts(values, standard_errors), profit, cost, test, prior, scale=prior_scale).ranked(
        alpha
    )


def _check_counts(arm: str, conversions: ArrayLike, n: ArrayLike, size: int) -> tuple[Floats, Floats]:
    """Validate the conversions and units of the "control" or "treatment" arm, and return them as arrays."""
    name = f"{arm}_conversions"
    conversion_counts, unit_counts = as_array_of_size(conversions, name, size), as_array_of_size(n, f"{arm}_n", size)
    require_all(conversion_counts >= 0, name, "is negative")
    require_all(conversion_counts % 1 == 0, name, "is not a whole number. Give counts, not rates")
    require_all(conversion_counts <= unit_counts, name, f"is more than {arm}_n")
    return conversion_counts, unit_counts


def _check_prior(prior: Prior) -> Prior:
    """Validate a prior that the caller gave, and return it with its fields as arrays."""
    means = as_finite_array(prior.means, "prior.means")
    sds = as_array_of_size(prior.sds, "prior.sds", len(means))
    weights = as_array_of_size(prior.weights, "prior.weights", len(means))
    require_all(sds >= 0, "prior.sds", "is negative")
    require_all(weights >= 0, "prior.weights", "is negative")
    if abs(weights.sum() - 1) > ROUNDING_TOLERANCE:
        raise ValueError("prior.weights must add up to 1.")
    return Prior(means, sds, weights)


@dataclass(frozen=True, eq=False)
class RankingProblem:
    """The comparisons to rank, with their posteriors: everything in a `Ranking` that does not depend on alpha.

    `test` has the index of each comparison's A/B test, and `p_values` are one-sided. Only `eligible` comparisons can
    be shipped, but all inform the prior.
    """

    lifts: LogLifts
    profit: Floats
    cost: Floats
    test: Ints
    eligible: Bools
    prior: Prior | None
    p_values: Floats
    lfdr: Floats
    expected_lift: Floats
    value: Floats

    @classmethod
    def of(
        cls,
        lifts: LogLifts,
        profit: ArrayLike,
        cost: ArrayLike,
        test: ArrayLike | None,
        prior: Prior | None = None,
        *,
        scale: PriorScale = "auto",
        direction: Floats | float = 1.0,
        eligible: Bools | bool = True,
    ) -> RankingProblem:
        """Validate the arguments, fit a prior if none is given, and compute each comparison's posterior.

        `direction` is 1 where higher is better, and −1 where lower is.
        """
        size, has_estimate = len(lifts.se), ~np.isnan(lifts.value)
        profits, costs = as_array_of_size(profit, "profit", size), as_array_of_size(cost, "cost", size)
        require_all(profits >= 0, "profit", "is negative")
        require_all(costs > 0, "cost", "is not above zero")
        if test is not None and np.shape(test) != (size,):
            raise ValueError(f"test must have one label for each of the {size} comparisons.")
        if scale not in get_args(PriorScale):
            raise ValueError(f"prior_scale must be 'auto' or 'standardised', not {scale!r}.")
        tests = np.arange(size) if test is None else np.unique(np.asarray(test, dtype=str), return_inverse=True)[1]
        signs = np.broadcast_to(direction, size)
        h = signs * lifts.value / lifts.se

        banded = None
        if prior is not None:
            prior = _check_prior(prior)
            banded = BandedPriors(np.zeros(has_estimate.sum(), dtype=np.int64), [prior], np.ones(has_estimate.sum()))
        elif len(np.unique(tests[has_estimate])) >= MIN_TESTS_FOR_PRIOR:
            banded = fit_priors(h[has_estimate], lifts.se[has_estimate], scale)
            prior = banded.average_prior

        lfdr, expected_lift = np.full(size, np.nan), np.full(size, np.nan)
        if banded is not None:
            for band, band_prior in enumerate(banded.priors):
                in_band = banded.band == band
                rows = np.flatnonzero(has_estimate)[in_band]
                posterior = lift_posterior(h[rows], (signs * lifts.se)[rows], band_prior, banded.stretch[in_band])
                lfdr[rows], expected_lift[rows] = posterior.lfdr, posterior.expected_ratio - 1
        return cls(
            lifts=lifts,
            profit=profits,
            cost=costs,
            test=tests,
            eligible=has_estimate & eligible,
            prior=prior,
            p_values=special.ndtr(-h),
            lfdr=lfdr,
            expected_lift=expected_lift,
            value=profits * signs * expected_lift,
        )

    def ranked(self, alpha: float) -> Ranking:
        """Select the comparisons to ship at a cost-weighted FDR of `alpha`, and run the comparators."""
        weight = self.cost * (self.lfdr - check_alpha(alpha))
        by_p = self._best_per_test(self.p_values)
        # A test's best treatment is picked by its result, so its p-value gets a Bonferroni correction for the others.
        treatments = np.bincount(self.test, ~np.isnan(self.p_values))[self.test[by_p]]
        corrected_p = treatments * self.p_values[by_p]
        comparators = {
            "uncorrected": self._as_mask(by_p[self.p_values[by_p] <= alpha]),
            "adaptive_bh": self._as_mask(by_p[two_stage_bh(corrected_p, alpha)]),
        }
        if self.prior is None:
            selected = self._as_mask(by_p[weighted_bh(corrected_p, alpha, self.cost[by_p])])
        else:
            by_lfdr = self._best_per_test(self.lfdr)
            lfdr, profit, cost = self.lfdr[by_lfdr], self.profit[by_lfdr], self.cost[by_lfdr]
            comparators["sun_cai"] = self._as_mask(by_lfdr[sun_cai(lfdr, alpha)])
            comparators["bcds"] = self._as_mask(by_lfdr[bcds(lfdr, alpha, profit, cost)])
            # Prefer a treatment that uses none of the budget, by its value. Otherwise go by value per unit of weight.
            by_value = self._best_per_test(weight > 0, -self.value / np.where(weight > 0, weight, 1))
            selected = self._as_mask(by_value[knapsack(self.value[by_value], weight[by_value])])
        return Ranking(
            selected=selected,
            lfdr=self.lfdr,
            expected_lift=self.expected_lift,
            value=self.value,
            weight=weight,
            quadrant=np.where(np.isnan(weight), 0, quadrants(self.value, weight)),
            log_lift=self.lifts.value,
            se=self.lifts.se,
            method="bh" if self.prior is None else "rbl",
            prior=self.prior,
            comparators=comparators,
        )

    def _best_per_test(self, *sort_keys: np.ndarray) -> Ints:
        """Return the index of one eligible comparison from each test: the first when sorted by these keys."""
        rows = np.flatnonzero(self.eligible)
        rows = rows[np.lexsort([key[rows] for key in (*sort_keys[::-1], self.test)])]
        return rows[np.unique(self.test[rows], return_index=True)[1]]

    def _as_mask(self, rows: Ints) -> Bools:
        """Convert indices of comparisons to a boolean mask over all comparisons."""
        return np.bincount(rows, minlength=len(self.test)) > 0
