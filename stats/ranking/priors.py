"""The distribution of true lifts across many tests, and what it says of each one."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import optimize, special

from liftsift.stats.array_types import Floats, Ints

# True lifts much under one standard error cannot be told from none. Counting them as winners would understate every
# lfdr, so the grid leaves them to the spike.
NEAREST, GRID_RATIO, BLUR = 1.0, 1.3, 0.15
# The spike is fitted as if more tests were known to have no effect: this many times the root of their number, which is
# how the error in its weight grows.
NULL_PENALTY = 1.5
# On the lift's own scale, one standard error is that of a test more precise than all but this share.
PRECISE_SHARE = 0.25
BANDS, SMALLEST_BAND, EVIDENCE_PER_BAND = (1, 2, 4, 8), 200, 5.0
# Where tests are alike in size the two scales are one, and chance is not to choose between them.
EVIDENCE_FOR_OWN_SCALE = 1.0

PriorScale = Literal["auto", "standardised"]


@dataclass(frozen=True, eq=False)
class Prior:
    """A mixture of normals, or with an sd of zero of points, for a true log lift over its standard error."""

    means: Floats
    sds: Floats
    weights: Floats


@dataclass(frozen=True, eq=False)
class Belief:
    """`lfdr` is the chance of a true lift of zero or less. `growth` is the mean of exp(scale × the true h)."""

    lfdr: Floats
    growth: Floats


@dataclass(frozen=True, eq=False)
class Bands:
    """Each test's `band` of standard errors, and the `priors` of the bands, which share one grid.

    A test's own prior is its band's times its `stretch`, which is 1 unless true lifts do not grow with their errors.
    """

    band: Ints
    priors: list[Prior]
    stretch: Floats

    @property
    def overall(self) -> Prior:
        weights = np.bincount(self.band) @ [prior.weights for prior in self.priors] / len(self.band)
        return replace(self.priors[0], weights=weights)


def fit_priors(h: Floats, se: Floats, scale: PriorScale = "auto") -> Bands:
    """A spike at zero and a grid, by penalised maximum likelihood, from log lifts over their standard errors.

    One prior for all takes noisier tests to have larger lifts. Where they do not, it overvalues the very tests that a
    ranking by lifts favours. So tests of like precision get a prior of their own, or all get one prior on the lift's
    own scale, whichever fits clearly best.
    """
    level, fits = np.ones(len(h)), []
    means = _grid(NEAREST, np.abs(h).max())
    logs = _log_likelihoods(h, means, BLUR * means)
    for count in BANDS:
        band = np.searchsorted(np.quantile(se, np.arange(1, count) / count), se)
        if count == 1 or np.bincount(band, minlength=count).min() >= SMALLEST_BAND:
            scores, weights = zip(*(_fitted(logs[band == each]) for each in range(count)), strict=True)
            priors = [Prior(means, BLUR * np.abs(means), each) for each in weights]
            fits.append((sum(scores) - (count - 1) * EVIDENCE_PER_BAND, Bands(band, priors, level)))
    if scale == "auto":
        stretch = np.median(se) / se
        means = _grid(NEAREST * np.quantile(1 / stretch, PRECISE_SHARE), np.abs(h / stretch).max())
        score, own = _fitted(_log_likelihoods(h, np.outer(stretch, means), np.outer(stretch, BLUR * means)))
        one_band = Bands(np.zeros(len(h), dtype=np.int64), [Prior(means, BLUR * np.abs(means), own)], stretch)
        fits.append((score - EVIDENCE_FOR_OWN_SCALE, one_band))
    return max(fits, key=lambda fit: fit[0])[1]


def _grid(nearest: float, furthest: float) -> Floats:
    steps = np.ceil(np.log(max(furthest / nearest, 1)) / np.log(GRID_RATIO))
    side = nearest * GRID_RATIO ** np.arange(steps + 1)
    return np.concatenate([[0], -side, side])


def _fitted(logs: Floats) -> tuple[float, Floats]:
    """The log-likelihood and the weights, from each test's log-likelihoods. The first column is the spike's."""
    likelihoods = special.softmax(logs, axis=1)
    points, nulls = likelihoods.shape[1], NULL_PENALTY * np.sqrt(len(likelihoods))
    total = len(likelihoods) + nulls

    def loss(roots: Floats) -> tuple[float, Floats]:
        """Its minimum is EM's fixed point, and has weights that add to one. In their roots it is well conditioned."""
        weights = roots**2
        marginal = likelihoods @ weights + 1e-300
        gradient = total - (1 / marginal) @ likelihoods
        gradient[0] -= nulls / weights[0]
        value = total * weights.sum() - np.log(marginal).sum() - nulls * np.log(weights[0])
        return float(value / total), 2 * roots * gradient / total

    start = np.sqrt(np.where(np.arange(points), 0.2 / points, 0.8))
    best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-11, "gtol": 1e-6})
    weights = best.x**2 / np.sum(best.x**2)
    return float(np.sum(np.log(likelihoods @ weights + 1e-300) + special.logsumexp(logs, axis=1))), weights


def _log_likelihoods(h: Floats, means: Floats, sds: Floats) -> Floats:
    return np.asarray(-((h[:, None] - means) ** 2 / (1 + sds**2) + np.log1p(sds**2)) / 2)


def belief(h: Floats, scale: Floats, prior: Prior, stretch: Floats | float = 1.0) -> Belief:
    """The value and the lfdr come from one posterior, so no estimated densities are divided."""
    centres, sds, weights = (each[prior.weights > 0] for each in (prior.means, prior.sds, prior.weights))
    centres, sds = np.multiply.outer(stretch, centres), np.multiply.outer(stretch, sds)
    logs = special.log_softmax(_log_likelihoods(h, centres, sds) + np.log(weights), axis=1)
    variances = sds**2 / (1 + sds**2)
    means = centres + variances * (h[:, None] - centres)
    losing = np.where(variances > 0, special.ndtr(-means / np.sqrt(np.maximum(variances, 1e-300))), means <= 0)
    growth = special.logsumexp(logs + scale[:, None] * means + scale[:, None] ** 2 * variances / 2, axis=1)
    return Belief(np.minimum(np.sum(np.exp(logs) * losing, axis=1), 1), np.exp(np.minimum(growth, 700)))
