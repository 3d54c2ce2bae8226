"""Tests of whether assignment looks random: the arms' sizes, and their covariates."""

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

CONCENTRATIONS = np.array([1e1, 1e3, 1e5])


@dataclass(frozen=True)
class Imbalance:
    p_value: float
    standardised: float
    difference: float


def sample_ratio_p(counts: Sequence[int], weights: Sequence[float]) -> float:
    """Pearson's test of the arms' sizes against planned weights. Any unit in an arm of weight zero refutes the plan."""
    one_test = np.zeros(len(counts), dtype=np.int64)
    return float(sample_ratio_ps(np.array(counts, dtype=float), np.array(weights, dtype=float), one_test)[0])


def sample_ratio_ps(counts: Floats, weights: Floats, test: Ints) -> Floats:
    """The same for many tests at once, given the number of each arm's `test`."""
    totals, planned, live = (np.bincount(test, each) for each in (counts, weights, weights > 0))
    expected = totals[test] * weights / np.maximum(planned[test], 1e-300)
    statistics = np.bincount(test, (counts - expected) ** 2 / np.where(expected > 0, expected, np.inf))
    p_values = np.where(live > 1, special.chdtrc(np.maximum(live - 1, 1), statistics), 1.0)
    return np.where(np.bincount(test, counts * (weights == 0)) > 0, 0.0, p_values)


def sequential_sample_ratio_p(counts: Sequence[int], weights: Sequence[float]) -> float:
    """A p-value for the same plan that holds however often it is computed (Lindon and Malek).

    It is one over a Bayes factor, whose Dirichlet priors around the plan suit gross, plain and slight mismatches.
    """
    observed, planned = np.array(counts, dtype=float), np.array(weights, dtype=float)
    if observed[planned == 0].any():
        return 0.0
    observed, shares = observed[planned > 0], planned[planned > 0] / planned.sum()
    priors = np.outer(CONCENTRATIONS, shares)
    logs = (special.gammaln(priors + observed) - special.gammaln(priors)).sum(axis=1) - observed @ np.log(shares)
    logs -= special.gammaln(CONCENTRATIONS + observed.sum()) - special.gammaln(CONCENTRATIONS)
    return float(np.exp(min(np.log(len(logs)) - special.logsumexp(logs), 0)))


def excess_p(count: int, trials: int, rate: float) -> float:
    """The chance of at least this many events, were their rate as stated."""
    return float(special.bdtrc(count - 1, trials, rate)) if count else 1.0


def size_imbalance(arms: Sequence[Moments], arm: int, column: int) -> Imbalance | None:
    """The same as `imbalance`, for the sizes of the clusters in a column's population."""

    def of_sizes(units: Moments) -> Moments:
        count, clusters = units.count(column), units.clusters(column)
        mean = count / max(clusters, 1)
        products = np.diag([max(count * (units.cluster_size(column) - mean), 0) if count else 0, float(clusters)])
        return Moments(np.zeros(1, dtype=np.int64), np.array([mean]), products, products, products.diagonal()[1:])

    return imbalance([of_sizes(each) for each in (arms[0], arms[arm])], 1, 0)


def selection_bias(arm: Moments, weights: Floats, column: int, surplus: float, span: float = np.inf) -> float:
    """The most that an estimate, whose influence in this arm is `weights`, could owe to a `surplus` share of its units.

    A share f of a group lies at most sqrt((1 − f) / f) standard deviations from its mean, and within its `span`.
    """
    width, odds = len(weights), surplus / (1 - surplus)
    variance = max(float(weights @ arm.products[:width, :width] @ weights), 0) * arm.count(column)
    return min(float(np.sqrt(variance * odds)), surplus * span)


def imbalance(arms: Sequence[Moments], arm: int, column: int) -> Imbalance | None:
    """How far a covariate's mean in `arm` is from control's. None where it is constant or the arms are too small."""
    control, treatment = arms[0], arms[arm]
    if min(control.clusters(column), treatment.clusters(column)) < 2:
        return None
    sizes = np.array([control.count(column), treatment.count(column)])
    comparison = compare(arms, arm, Columns(column))
    difference = comparison.effect.value
    within = control.products[column, column] + treatment.products[column, column]
    spread = np.sqrt((within + difference**2 * sizes.prod() / sizes.sum()) / (sizes.sum() - 1))
    if not spread:
        return None
    # Welch's error alone is far too small when a rare covariate happens to miss the smaller arm.
    welch, pooled = standard_error(arms, comparison.effect), spread * np.sqrt(np.sum(1 / sizes))
    dof = satterthwaite(arms, comparison.effect, comparison.dof) if welch else comparison.dof[[0, arm]].sum()
    return Imbalance(two_sided_p(difference / max(welch, pooled), dof), float(difference / spread), difference)
