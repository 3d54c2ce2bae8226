"""Ranking by Lifts (Basu and Berman): which of many tests to ship."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from liftsift.stats import argument_checks
from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.ranking.log_lifts import LogLifts, log_relative_risk
from liftsift.stats.ranking.priors import Bands, Prior, PriorScale, belief, fit_priors
from liftsift.stats.ranking.selection_rules import bcds, knapsack, quadrants, sun_cai, two_stage_bh, weighted_bh

FEWEST_TESTS = 50


@dataclass(frozen=True, eq=False)
class Ranking:
    """One entry per comparison. `value` is the expected profit of shipping, and `weight` is cost × (lfdr − alpha).

    With too few tests to fit a `prior`, the `method` is "bh". Then, and for a comparison whose `log_lift` is NaN,
    `lfdr`, `expected_lift`, `value` and `weight` are NaN and `quadrant` is 0. `comparators` has what others select.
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
    """Ship for the most expected profit, while at most `alpha` of the cost is expected to go on lifts of zero or less.

    `profit` is what each control earns, and `cost` what switching costs. Of comparisons with the same `test`, one at
    most is selected. The guarantee is asymptotic in the number of tests, or exact if the true `prior` is given.
    With `prior_scale="standardised"`, a fitted prior is never on the lift's own scale.
    """
    size = len(argument_checks.numbers(control_conversions, "control_conversions"))
    counts = []
    for arm, given in {
        "control": (control_conversions, control_n),
        "treatment": (treatment_conversions, treatment_n),
    }.items():
        conversions, n = (
            argument_checks.per_test(given[0], f"{arm}_conversions", size),
            argument_checks.per_test(given[1], f"{arm}_n", size),
        )
        argument_checks.require(conversions >= 0, f"{arm}_conversions", "is negative")
        argument_checks.require(
            conversions % 1 == 0, f"{arm}_conversions", "is not a whole number. Give counts, not rates"
        )
        argument_checks.require(conversions <= n, f"{arm}_conversions", f"is more than {arm}_n")
        counts += [conversions, n]
    return Contest.of(log_relative_risk(*counts), profit, cost, test, prior, scale=prior_scale).ranked(alpha)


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
    """`rank_by_lifts` for any metric, from each log(treatment / control) and its standard error."""
    values = argument_checks.numbers(log_lift, "log_lift")
    errors = argument_checks.per_test(se, "se", len(values))
    argument_checks.require(errors > 0, "se", "is not above zero")
    return Contest.of(LogLifts(values, errors), profit, cost, test, prior, scale=prior_scale).ranked(alpha)


def _checked(prior: Prior) -> Prior:
    means = argument_checks.numbers(prior.means, "prior.means")
    sds, weights = (
        argument_checks.per_test(getattr(prior, key), f"prior.{key}", len(means)) for key in ("sds", "weights")
    )
    argument_checks.require(sds >= 0, "prior.sds", "is negative")
    argument_checks.require(weights >= 0, "prior.weights", "is negative")
    if abs(weights.sum() - 1) > argument_checks.ROUNDING:
        raise ValueError("prior.weights must add up to 1.")
    return Prior(means, sds, weights)


@dataclass(frozen=True, eq=False)
class Contest:
    """All that does not depend on alpha. Only `eligible` comparisons can be shipped, but all inform the prior."""

    lifts: LogLifts
    profit: Floats
    cost: Floats
    test: Ints
    eligible: Bools
    prior: Prior | None
    bands: int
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
    ) -> Contest:
        """`direction` is −1 where lower is better."""
        size, known = len(lifts.se), ~np.isnan(lifts.value)
        profits, costs = argument_checks.per_test(profit, "profit", size), argument_checks.per_test(cost, "cost", size)
        argument_checks.require(profits >= 0, "profit", "is negative")
        argument_checks.require(costs > 0, "cost", "is not above zero")
        if test is not None and np.shape(test) != (size,):
            raise ValueError(f"test must have one label for each of the {size} comparisons.")
        if scale not in get_args(PriorScale):
            raise ValueError(f"prior_scale must be 'auto' or 'standardised', not {scale!r}.")
        tests = np.arange(size) if test is None else np.unique(np.asarray(test, dtype=str), return_inverse=True)[1]
        signs = np.broadcast_to(direction, size)
        h, lfdr, lift = signs * lifts.value / lifts.se, np.full(size, np.nan), np.full(size, np.nan)
        prior = prior and _checked(prior)
        bands = Bands(np.zeros(known.sum(), dtype=np.int64), [prior] if prior else [], np.ones(known.sum()))
        if prior is None and len(np.unique(tests[known])) >= FEWEST_TESTS:
            bands = fit_priors(h[known], lifts.se[known], scale)
            prior = bands.overall
        for band, own in enumerate(bands.priors):
            rows = np.flatnonzero(known)[bands.band == band]
            found = belief(h[rows], (signs * lifts.se)[rows], own, bands.stretch[bands.band == band])
            lfdr[rows], lift[rows] = found.lfdr, found.growth - 1
        beliefs = special.ndtr(-h), lfdr, lift, profits * signs * lift
        return cls(lifts, profits, costs, tests, known & eligible, prior, len(bands.priors), *beliefs)

    def ranked(self, alpha: float) -> Ranking:
        weight = self.cost * (self.lfdr - argument_checks.level(alpha))
        by_p, chosen = self._best(self.p_values), dict[str, Bools]()
        # A test's best arm is picked by its result, so its p-value pays for the other arms.
        arms = np.bincount(self.test, ~np.isnan(self.p_values))[self.test[by_p]]
        chosen["uncorrected"] = self._among(by_p, self.p_values[by_p] <= alpha)
        chosen["adaptive_bh"] = self._among(by_p, two_stage_bh(arms * self.p_values[by_p], alpha))
        if self.prior is None:
            selected = self._among(by_p, weighted_bh(arms * self.p_values[by_p], alpha, self.cost[by_p]))
        else:
            surest = self._best(self.lfdr)
            chosen["sun_cai"] = self._among(surest, sun_cai(self.lfdr[surest], alpha))
            chosen["bcds"] = self._among(surest, bcds(self.lfdr[surest], alpha, self.profit[surest], self.cost[surest]))
            best = self._best(weight > 0, -self.value / np.where(weight > 0, weight, 1))
            selected = self._among(best, knapsack(self.value[best], weight[best]))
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
            comparators=chosen,
        )

    def _best(self, *keys: np.ndarray) -> Ints:
        """Of each test's eligible arms, the first by these keys."""
        rows = np.flatnonzero(self.eligible)
        rows = rows[np.lexsort([key[rows] for key in (*keys[::-1], self.test)])]
        return rows[np.unique(self.test[rows], return_index=True)[1]]

    def _among(self, rows: Ints, selected: Bools) -> Bools:
        return np.bincount(rows[selected], minlength=len(self.test)) > 0
