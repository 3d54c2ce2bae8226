"""Selection of the factors (unit attributes) that change the treatment effect, by Wald tests or HTE-Knockoff.

HTE-Knockoff comes from "Controlling False Discovery Rates in Detecting Heterogeneous Treatment Effects for Online
Experiments". A factor is encoded as one or more regression columns, called terms.
"""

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
from liftsift.stats.heterogeneity.knockoffs import knockoff_plus_select, knockoff_statistics
from liftsift.stats.testing.p_values import SMALLEST_P
from liftsift.stats.testing.sequential import e_bh, wald_e_values

SelectionMethod = Literal["wald", "knockoff"]

# The knockoff filter selects at least 1 / alpha factors or none, so it needs several times that many to choose from.
FACTORS_PER_SELECTION = 5
# In simulations, the ordinary sandwich covariance keeps its false positive rate up to about twice this skewness.
MAX_SLOPE_SKEWNESS = 0.15
# Below these, a sandwich covariance is too noisy for the tests to keep their false positive rate.
MIN_INFORMATIVE_UNITS_PER_TERM, MIN_CLUSTERS_PER_TERM = 5, 10


@dataclass(frozen=True, eq=False)
class InteractionSlopes:
    """How much the treatment effect changes with each term, and the covariance matrix of those estimates."""

    values: Floats
    covariance: Floats


@dataclass(frozen=True, eq=False)
class FactorSelection:
    """One entry per factor. `p_values` are always from Wald tests. `statistics` is the knockoff filter's W, if used.

    At an interim analysis, the `deciding_p_values` are sequential.
    """

    selected: Bools
    p_values: Floats
    deciding_p_values: Floats
    statistics: Floats | None


def choose_selection_method(factor_count: int, alpha: float) -> SelectionMethod:
    """Return "knockoff" if there are enough factors for the knockoff filter to have power, and otherwise "wald"."""
    return "knockoff" if factor_count > FACTORS_PER_SELECTION / alpha else "wald"


def find_testable_terms(effective_sizes: Floats, informative_proportions: Floats) -> Bools:
    """Mark the terms whose slopes rest on enough of one arm's units and clusters to estimate their variance.

    The residuals of a level with one cluster, or with only zeros, sum to zero, and so would its sandwich variance.
    `effective_sizes` has a row for units and one for clusters: Kish's effective sample size for the mean, and then for
    each slope. For an indicator that only m units have, that is about 4m. A term with at least half the mean's size
    is always tested, if the whole sample is large enough.
    """
    units = MIN_INFORMATIVE_UNITS_PER_TERM / np.maximum(informative_proportions, 1e-12)
    needed = 4 * np.array([units, np.full(len(units), MIN_CLUSTERS_PER_TERM)])
    return np.asarray((effective_sizes[:, 1:] >= np.minimum(needed, effective_sizes[:, :1] / 2)).all(axis=0))


def robust_slopes(
    fits: Sequence[Projection], meats: Sequence[Floats], skewness: float, tested: Bools | slice = slice(None)
) -> InteractionSlopes:
    """Return the treatment's slopes minus control's on the `tested` terms, with a sandwich (robust) covariance.

    `fits` and `meats` have control's and then the treatment's regression, and the middle matrix of its sandwich.
    A small arm that happens to miss a skewed metric's large values understates its own variance. Where that is a risk,
    the covariance is raised to that from both arms' pooled residuals, in every direction in which that is larger.
    """
    control, treatment = fits
    differences = (treatment.slopes - control.slopes)[tested]
    unpooled = sum(fit.sandwich(meat)[tested][:, tested] for fit, meat in zip(fits, meats, strict=True))
    se = np.sqrt(np.diagonal(unpooled))
    scaling = np.outer(se, se)
    if not se.all() or np.linalg.eigvalsh(unpooled / scaling)[0] < 1e-12:
        raise NotEstimableError("The metric varies too little to test this many factors.")
    if _slope_skewness(control, treatment, skewness)[tested].max() <= MAX_SLOPE_SKEWNESS:
        return InteractionSlopes(differences, np.asarray(unpooled))
    meat_per_unit = sum(meats) / sum(fit.count for fit in fits)
    pooled = sum(fit.sandwich(np.asarray(fit.count * meat_per_unit))[tested][:, tested] for fit in fits)
    variance_ratios, directions = linalg.eigh(pooled / scaling, unpooled / scaling)
    root = unpooled / scaling @ directions
    return InteractionSlopes(differences, (root * np.maximum(variance_ratios, 1)) @ root.T * scaling)


def _slope_skewness(control: Projection, treatment: Projection, skewness: float) -> Floats:
    """Approximate the skewness of the two arms' difference in slopes on each term, from the metric's skewness.

    Each term's lowest value must be zero. For a 0/1 term, `frequency` is then the proportion of ones.
    """
    frequency = control.centre**2 / (control.centre**2 + control.variances)
    rarer = np.maximum(np.minimum(frequency, 1 - frequency), 1e-12)
    n0, n1 = control.count, treatment.count
    return np.asarray(abs(skewness * (n1 - n0)) / np.sqrt(rarer * n0 * n1 * (n0 + n1)))


def published_hte_knockoff_slopes(
    control: Moments, treatment: Moments, outcome: int, columns: Ints
) -> InteractionSlopes:
    """Return interaction slopes as the HTE-Knockoff paper prints them: one regression of the transformed outcome.

    The covariance assumes the same error variance for all units.
    """
    n = control.count(outcome) + treatment.count(outcome)
    transformed = control.scaled([outcome], -n / control.count(outcome)).merge(
        treatment.scaled([outcome], n / treatment.count(outcome))
    )
    xx_inverse = pseudo_inverse(transformed.products[columns[:, None], columns])
    slopes = xx_inverse @ transformed.products[columns, outcome]
    residual_squares = transformed.products[outcome, outcome] - slopes @ transformed.products[columns, outcome]
    if residual_squares <= 0:
        raise NotEstimableError("The metric does not vary, so no factor can be tested.")
    return InteractionSlopes(slopes, xx_inverse * residual_squares / (n - len(columns) - 1))


def select_factors(
    slopes: InteractionSlopes,
    term_factors: Ints,
    method: SelectionMethod,
    *,
    alpha: float,
    seed: int = 0,
    progress: float | None = None,
) -> FactorSelection:
    """Select the factors that change the treatment effect, controlling the false discovery rate at `alpha`.

    `term_factors` has the index of each slope's factor, and a factor's terms are tested together. At an interim
    analysis, `progress` is the sample size over the planned one, and sequential Wald tests with e-BH replace `method`.
    """
    wald = np.array([_wald_statistic(slopes, np.flatnonzero(term_factors == k)) for k in np.unique(term_factors)])
    dof = np.bincount(term_factors)
    p_values = np.maximum(special.chdtrc(dof, wald), SMALLEST_P)
    if progress is not None:
        e_values = wald_e_values(wald, dof, progress)
        return FactorSelection(e_bh(e_values, alpha=alpha), p_values, 1 / np.maximum(e_values, 1), None)
    if method == "wald":
        return FactorSelection(reject(p_values, "bh", alpha), p_values, p_values, None)
    statistics = knockoff_statistics(slopes.values, slopes.covariance, np.random.default_rng(seed), term_factors)
    return FactorSelection(knockoff_plus_select(statistics, alpha), p_values, p_values, statistics)


def _wald_statistic(slopes: InteractionSlopes, terms: Ints) -> float:
    """Return the chi-squared statistic for the hypothesis that the slopes of these terms are all zero."""
    values = slopes.values[terms]
    return float(values @ pseudo_inverse(slopes.covariance[terms[:, None], terms]) @ values)
