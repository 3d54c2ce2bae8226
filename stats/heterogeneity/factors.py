"""HTE-Knockoff and its alternative: which factors drive the differences in effect."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import linalg, special

from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.regression_adjustment import pseudo_inverse
from liftsift.stats.estimation.robust_ols import Projection
from liftsift.stats.estimation.treatment_effects import NotEstimableError
from liftsift.stats.fdr.p_value_corrections import reject
from liftsift.stats.heterogeneity.knockoffs import knockoff_statistics, knockoff_threshold
from liftsift.stats.testing.p_values import SMALLEST_P
from liftsift.stats.testing.sequential import e_bh, wald_e_values

Method = Literal["wald", "knockoff"]

# The filter selects at least 1 / alpha factors or none, so it needs several times that many to choose from.
FACTORS_PER_SELECTION = 5
# In simulations the plain sandwich holds its level up to about twice this.
MOST_SKEWNESS = 0.15


@dataclass(frozen=True, eq=False)
class Slopes:
    """How the effect changes with each column, and the covariance of those estimates."""

    values: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class FactorSelection:
    """One entry per factor. `p_values` are Wald's, whichever method selects; `statistics` are the knockoffs' W."""

    selected: Bools
    p_values: Floats
    statistics: Floats | None


def method_for(factors: int, alpha: float) -> Method:
    return "knockoff" if factors > FACTORS_PER_SELECTION / alpha else "wald"


def robust_slopes(fits: Sequence[Projection], meats: Sequence[Floats], skewness: float) -> Slopes:
    """The difference of control's and the treatment's regressions, with a sandwich covariance.

    A small arm that happens to miss a skewed metric's large values understates its own variance. Where that is a risk,
    the sandwich that pools both arms' residuals is taken in any direction in which it is larger.
    """
    own, gaps = sum(fit.sandwich(meat) for fit, meat in zip(fits, meats, strict=True)), fits[1].slopes - fits[0].slopes
    spread = np.sqrt(np.diagonal(own))
    scaling = np.outer(spread, spread)
    if not spread.all() or np.linalg.eigvalsh(own / scaling)[0] < 1e-12:
        raise NotEstimableError("The metric varies too little for so many factors.")
    if _slope_skewness(fits, skewness) <= MOST_SKEWNESS:
        return Slopes(gaps, np.asarray(own))
    per_unit = sum(meats) / sum(fit.count for fit in fits)
    pooled = sum(fit.sandwich(np.asarray(fit.count * per_unit)) for fit in fits)
    ratios, directions = linalg.eigh(pooled / scaling, own / scaling)
    back = own / scaling @ directions
    return Slopes(gaps, (back * np.maximum(ratios, 1)) @ back.T * scaling)


def _slope_skewness(fits: Sequence[Projection], skewness: float) -> float:
    """About the skewness of a difference of slopes on the rarest term, for terms whose lowest value is zero."""
    control, treatment = fits
    shares = control.centre**2 / (control.centre**2 + control.variances)
    rarest, sizes = np.minimum(shares, 1 - shares).min(), (control.count, treatment.count)
    return float(abs(skewness * (sizes[1] - sizes[0])) / np.sqrt(max(rarest, 1e-12) * sizes[0] * sizes[1] * sum(sizes)))


def printed_slopes(control: Moments, treatment: Moments, outcome: int, columns: Ints) -> Slopes:
    """The paper's form: one regression of the transformed outcome, with one error variance for all units."""
    total = control.count(outcome) + treatment.count(outcome)
    both = control.scaled([outcome], -total / control.count(outcome)).merge(
        treatment.scaled([outcome], total / treatment.count(outcome))
    )
    bread = pseudo_inverse(both.products[columns[:, None], columns])
    slopes = bread @ both.products[columns, outcome]
    residual = both.products[outcome, outcome] - slopes @ both.products[columns, outcome]
    if residual <= 0:
        raise NotEstimableError("The metric does not vary.")
    return Slopes(slopes, bread * residual / (total - len(columns) - 1))


def select_factors(
    slopes: Slopes, factor_of: Ints, method: Method, *, alpha: float, seed: int = 0, progress: float | None = None
) -> FactorSelection:
    """All the columns of one factor, numbered from 0 in `factor_of`, stand or fall together.

    At an interim look, after `progress` times the planned units, selection is by always-valid Wald tests and e-BH.
    """
    wald = np.array([_wald(slopes, np.flatnonzero(factor_of == each)) for each in np.unique(factor_of)])
    p_values = np.maximum(special.chdtrc(np.bincount(factor_of), wald), SMALLEST_P)
    if progress is not None:
        return FactorSelection(e_bh(wald_e_values(wald, np.bincount(factor_of), progress), alpha=alpha), p_values, None)
    if method == "wald":
        return FactorSelection(reject(p_values, "bh", alpha), p_values, None)
    statistics = knockoff_statistics(slopes.values, slopes.covariance, np.random.default_rng(seed), factor_of)
    return FactorSelection(knockoff_threshold(statistics, alpha), p_values, statistics)


def _wald(slopes: Slopes, columns: Ints) -> float:
    values = slopes.values[columns]
    return float(values @ pseudo_inverse(slopes.covariance[columns[:, None], columns]) @ values)
