"""Tests of whether assignment looks random: sample ratio mismatch (SRM), and covariate balance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import satterthwaite, standard_error
from liftsift.stats.estimation.treatment_effects import Columns, compare
from liftsift.stats.testing.p_values import two_sided_p

# The sequential SRM test mixes three Dirichlet priors, which suit large, moderate and slight mismatches.
DIRICHLET_CONCENTRATIONS = np.array([1e1, 1e3, 1e5])


@dataclass(frozen=True)
class Imbalance:
    """A covariate's mean in a treatment minus its mean in control. `standardised` is that in standard deviations."""

    p_value: float
    standardised: float
    difference: float


def sample_ratio_p(counts: Sequence[int], weights: Sequence[float]) -> float:
    """Return the SRM p-value: Pearson's chi-squared test of the arms' unit counts against their planned weights.

    It is zero if an arm with a weight of zero has any unit.
    """
    single_test = np.zeros(len(counts), dtype=np.int64)
    return float(sample_ratio_p_values(np.array(counts, dtype=float), np.array(weights, dtype=float), single_test)[0])


def sample_ratio_p_values(counts: Floats, weights: Floats, test_index: Ints) -> Floats:
    """Return the SRM p-value (Pearson's chi-squared test) of each of many A/B tests.

    Each argument has one entry for each arm: its unit count, its planned weight, and the index of its test.
    """
    total_units, total_weight = np.bincount(test_index, counts), np.bincount(test_index, weights)
    planned_arms = np.bincount(test_index, weights > 0)
    expected = total_units[test_index] * weights / np.maximum(total_weight[test_index], 1e-300)
    chi_squared = np.bincount(test_index, (counts - expected) ** 2 / np.where(expected > 0, expected, np.inf))
    p_values = np.where(planned_arms > 1, special.chdtrc(np.maximum(planned_arms - 1, 1), chi_squared), 1.0)
    has_unplanned_units = np.bincount(test_index, counts * (weights == 0)) > 0
    return np.where(has_unplanned_units, 0.0, p_values)


def sequential_sample_ratio_p(counts: Sequence[int], weights: Sequence[float]) -> float:
    """Return an SRM p-value that stays valid however often it is computed (Lindon and Malek's sequential test).

    It is one over the Bayes factor of a mixture of Dirichlet priors, centred on the planned weights, against the plan.
    """
    observed, planned = np.array(counts, dtype=float), np.array(weights, dtype=float)
    if observed[planned == 0].any():
        return 0.0
    x, p = observed[planned > 0], planned[planned > 0] / planned.sum()
    priors = np.outer(DIRICHLET_CONCENTRATIONS, p)
    log_factors = (special.gammaln(priors + x) - special.gammaln(priors)).sum(axis=1) - x @ np.log(p)
    log_factors -= special.gammaln(DIRICHLET_CONCENTRATIONS + x.sum()) - special.gammaln(DIRICHLET_CONCENTRATIONS)
    return float(np.exp(min(np.log(len(log_factors)) - special.logsumexp(log_factors), 0)))


def binomial_tail_p(count: int, trials: int, rate: float) -> float:
    """Return the binomial probability of at least `count` events in `trials`, at the given rate."""
    return float(special.bdtrc(count - 1, trials, rate)) if count else 1.0


def cluster_size_imbalance(arms: Sequence[Moments], arm: int, column: int) -> Imbalance | None:
    """Test whether the mean cluster size differs between `arm` and control, counting the units that have `column`."""

    def cluster_size_moments(units: Moments) -> Moments:
        """Return the moments of a table with one row for each cluster, and the cluster's size as its only column."""
        count, clusters = units.count(column), units.clusters(column)
        mean = count / max(clusters, 1)
        sum_of_squares = max(count * (units.cluster_size(column) - mean), 0) if count else 0
        products = np.diag([sum_of_squares, float(clusters)])
        return Moments(np.zeros(1, dtype=np.int64), np.array([mean]), products, products, products.diagonal()[1:])

    return covariate_imbalance([cluster_size_moments(arms[0]), cluster_size_moments(arms[arm])], 1, 0)


def selection_bias_bound(
    arm: Moments, influence: Floats, column: int, surplus: float, value_range: float = np.inf
) -> float:
    """Return the largest bias that an estimate could have if a proportion `surplus` of an arm's units do not belong.

    `influence` is the estimate's influence vector in the arm. The mean of a proportion f of a group is at most
    sqrt((1 − f) / f) standard deviations from the group's mean, and at most `value_range` from the other units' mean.
    """
    width, odds = len(influence), surplus / (1 - surplus)
    variance = max(float(influence @ arm.products[:width, :width] @ influence), 0) * arm.count(column)
    return min(float(np.sqrt(variance * odds)), surplus * value_range)


def covariate_imbalance(arms: Sequence[Moments], arm: int, column: int) -> Imbalance | None:
    """Test whether a covariate's mean differs between `arm` and control, by a t-test.

    Return None if the covariate is constant, or if either arm has fewer than two units or clusters.
    """
    control, treatment = arms[0], arms[arm]
    if min(control.clusters(column), treatment.clusters(column)) < 2:
        return None
    n = np.array([control.count(column), treatment.count(column)])
    comparison = compare(arms, arm, Columns(column))
    difference = comparison.effect.value
    squares_within = control.products[column, column] + treatment.products[column, column]
    sd = np.sqrt((squares_within + difference**2 * n.prod() / n.sum()) / (n.sum() - 1))
    if not sd:
        return None
    # Welch's standard error alone is far too small when a rare covariate happens to miss the smaller arm.
    welch_se, pooled_se = standard_error(arms, comparison.effect), sd * np.sqrt(np.sum(1 / n))
    dof = satterthwaite(arms, comparison.effect, comparison.dof) if welch_se else comparison.dof[[0, arm]].sum()
    return Imbalance(two_sided_p(difference / max(welch_se, pooled_se), dof), float(difference / sd), difference)
