"""Empirical Bayes for many A/B tests: the prior distribution of their true lifts, and each test's posterior.

As in Basu and Berman, "Ranking by Lifts: A Cost-Benefit Approach to Large-Scale A/B Tests", h is an observed log lift
over its standard error. It is normal around its true value, with a variance of 1.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import optimize, special

from liftsift.stats.array_types import Floats, Ints

# True lifts much under one standard error cannot be told from zero. Counting them as winners would understate every
# local false discovery rate, so the grid starts there and leaves them to the point mass at zero.
GRID_START, GRID_RATIO = 1.0, 1.3
# Each grid point is a normal whose standard deviation is this proportion of its mean.
RELATIVE_SD = 0.15
# The point mass at zero is fitted as if more tests were known to have no effect: this many times the square root of
# the number of tests, which is how the error in its weight grows.
NULL_PENALTY = 1.5
# For a prior on the log lift itself, the grid starts at this quantile of the tests' standard errors.
GRID_START_QUANTILE = 0.25
# The numbers of bands of standard error that are tried, and the fewest tests in a band.
BAND_COUNTS, MIN_TESTS_PER_BAND = (1, 2, 4, 8), 200
# Each extra band must raise the log-likelihood by this much.
PENALTY_PER_BAND = 5.0
# So must a prior on the log lift itself. For tests of similar size the two scales agree, and chance should not choose.
PENALTY_FOR_LIFT_SCALE = 1.0

PriorScale = Literal["auto", "standardised"]


@dataclass(frozen=True, eq=False)
class Prior:
    """The distribution of true lifts across tests, as a mixture of normals.

    It describes a test's true log lift divided by the standard error of its estimate. `rank_by_lifts` and
    `rank_log_lifts` accept one, and raise a ValueError if it breaks the rules below.

    Attributes:
        means: The mean of each component.
        sds: The standard deviation of each component, not negative. Zero gives a point mass.
        weights: The probability of each component. They must not be negative, and must add up to 1.

    Example:
        Suppose that 80% of treatments do nothing, and the rest gain or lose three standard errors. A lift that is
        observed at two standard errors then has a 64% chance of being no gain.

        >>> import numpy as np
        >>> from liftsift.stats import Prior, rank_log_lifts
        >>> prior = Prior(means=np.array([0.0, 3.0, -3.0]), sds=np.zeros(3), weights=np.array([0.8, 0.1, 0.1]))
        >>> rank_log_lifts([0.02, 0.04], se=0.01, prior=prior).lfdr.round(2).tolist()
        [0.64, 0.0]
    """

    means: Floats
    sds: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class LiftPosterior:
    """For each test, the probability that it is no gain (`lfdr`), and the posterior mean of treatment / control."""

    lfdr: Floats
    expected_ratio: Floats


@dataclass(frozen=True, eq=False)
class BandedPriors:
    """One prior for each band of tests with similar standard errors. The priors share a grid.

    `band` has each test's band. A test's prior is its band's, scaled by its `stretch`. That is 1, except where the
    prior is on the log lift itself: then it is the median standard error over the test's.
    """

    band: Ints
    priors: list[Prior]
    stretch: Floats

    @property
    def average_prior(self) -> Prior:
        """The mixture of the bands' priors, weighted by their numbers of tests."""
        weights = np.bincount(self.band) @ [prior.weights for prior in self.priors] / len(self.band)
        return replace(self.priors[0], weights=weights)


class _MixtureFit(NamedTuple):
    log_likelihood: float
    weights: Floats


class _Candidate(NamedTuple):
    penalised_log_likelihood: float
    priors: BandedPriors


def fit_priors(h: Floats, se: Floats, scale: PriorScale = "auto") -> BandedPriors:
    """Fit priors to the standardised log lifts h by penalised maximum likelihood: a point mass at zero, and a grid.

    A single prior on h assumes that noisier tests have larger true lifts. If they do not, it overvalues the very tests
    that a ranking by lifts favours. So two alternatives are taken if they fit clearly better: a prior for each band of
    similar standard errors or, where `scale` is "auto", one prior on the log lift itself.
    """
    candidates = []
    means = _grid_means(GRID_START, np.abs(h).max())
    log_likelihoods = _component_log_likelihoods(h, means, RELATIVE_SD * means)
    for count in BAND_COUNTS:
        band = np.searchsorted(np.quantile(se, np.arange(1, count) / count), se)
        if count == 1 or np.bincount(band, minlength=count).min() >= MIN_TESTS_PER_BAND:
            fits = [_fit_mixture_weights(log_likelihoods[band == index]) for index in range(count)]
            priors = [Prior(means, RELATIVE_SD * np.abs(means), fit.weights) for fit in fits]
            score = sum(fit.log_likelihood for fit in fits) - (count - 1) * PENALTY_PER_BAND
            candidates.append(_Candidate(score, BandedPriors(band, priors, np.ones(len(h)))))
    if scale == "auto":
        candidates.append(_fit_prior_on_lift_scale(h, se))
    return max(candidates, key=lambda candidate: candidate.penalised_log_likelihood).priors


def _fit_prior_on_lift_scale(h: Floats, se: Floats) -> _Candidate:
    """Fit one prior to the log lifts themselves, measured in units of the median standard error."""
    stretch = np.median(se) / se
    means = _grid_means(GRID_START * np.quantile(1 / stretch, GRID_START_QUANTILE), np.abs(h / stretch).max())
    fit = _fit_mixture_weights(
        _component_log_likelihoods(h, np.outer(stretch, means), np.outer(stretch, RELATIVE_SD * means))
    )
    prior = Prior(means, RELATIVE_SD * np.abs(means), fit.weights)
    one_band = BandedPriors(np.zeros(len(h), dtype=np.int64), [prior], stretch)
    return _Candidate(fit.log_likelihood - PENALTY_FOR_LIFT_SCALE, one_band)


def _grid_means(smallest: float, largest: float) -> Floats:
    """Return a prior's component means: zero, then a geometric grid from `smallest` to `largest` with each sign."""
    steps = np.ceil(np.log(max(largest / smallest, 1)) / np.log(GRID_RATIO))
    positive = smallest * GRID_RATIO ** np.arange(steps + 1)
    return np.concatenate([[0], -positive, positive])


def _fit_mixture_weights(log_likelihoods: Floats) -> _MixtureFit:
    """Fit a mixture's weights by penalised maximum likelihood.

    `log_likelihoods` is tests × components. The first component is the point mass at zero, which the penalty favours.
    """
    likelihoods = special.softmax(log_likelihoods, axis=1)
    components, pseudo_nulls = likelihoods.shape[1], NULL_PENALTY * np.sqrt(len(likelihoods))
    n = len(likelihoods) + pseudo_nulls

    def loss_and_gradient(root_weights: Floats) -> tuple[float, Floats]:
        """Return a loss whose minimum is the EM algorithm's fixed point, where the weights add up to one.

        It takes the square roots of the weights, in which it is well conditioned.
        """
        weights = root_weights**2
        marginal = likelihoods @ weights + 1e-300
        gradient = n - (1 / marginal) @ likelihoods
        gradient[0] -= pseudo_nulls / weights[0]
        loss = n * weights.sum() - np.log(marginal).sum() - pseudo_nulls * np.log(weights[0])
        return float(loss / n), 2 * root_weights * gradient / n

    start = np.sqrt(np.where(np.arange(components) == 0, 0.8, 0.2 / components))
    root_weights = optimize.minimize(
        loss_and_gradient, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-11, "gtol": 1e-6}
    ).x
    weights = root_weights**2 / np.sum(root_weights**2)
    log_marginals = np.log(likelihoods @ weights + 1e-300) + special.logsumexp(log_likelihoods, axis=1)
    return _MixtureFit(float(np.sum(log_marginals)), weights)


def _component_log_likelihoods(h: Floats, means: Floats, sds: Floats) -> Floats:
    """Return the log density of each h under each component, N(mean, 1 + sd²), up to a constant."""
    return np.asarray(-((h[:, None] - means) ** 2 / (1 + sds**2) + np.log1p(sds**2)) / 2)


def lift_posterior(h: Floats, se: Floats, prior: Prior, stretch: Floats | float = 1.0) -> LiftPosterior:
    """Return each test's local false discovery rate and expected treatment / control ratio, given its observed h.

    `se` converts h to a log lift, so it is negative where lower is better. `stretch` scales each test's prior.
    Both results come from one posterior, so no ratio of separately estimated densities is needed.
    """
    used = prior.weights > 0
    prior_means, prior_sds = np.multiply.outer(stretch, prior.means[used]), np.multiply.outer(stretch, prior.sds[used])
    log_joint = _component_log_likelihoods(h, prior_means, prior_sds) + np.log(prior.weights[used])
    # The posterior is again a mixture of normals, with these weights, variances and means.
    log_weights = special.log_softmax(log_joint, axis=1)
    variances = prior_sds**2 / (1 + prior_sds**2)
    means = prior_means + variances * (h[:, None] - prior_means)
    p_no_gain = np.where(variances > 0, special.ndtr(-means / np.sqrt(np.maximum(variances, 1e-300))), means <= 0)
    log_ratio = special.logsumexp(log_weights + se[:, None] * means + se[:, None] ** 2 * variances / 2, axis=1)
    return LiftPosterior(
        lfdr=np.minimum(np.sum(np.exp(log_weights) * p_no_gain, axis=1), 1),
        expected_ratio=np.exp(np.minimum(log_ratio, 700)),
    )
