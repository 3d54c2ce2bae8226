"""Models of each unit's variance, from its daily values before the experiment."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import optimize, special

from liftsift.stats.array_types import Floats

LEAST_SPREAD_OF_DAYS = 0.05
RIDGE, TRIMMED_AT = 10.0, 0.99


@dataclass(frozen=True)
class Shrinkage:
    """Empirical Bayes on the log scale, toward what is typical of units with as many active days.

    A unit's log variance is intercept + slope × log(days) + u + e. The unit's own part u has variance `signal`, and
    the sampling error e has variance `noise` / days, so a variance that rests on few days is shrunk the most.
    """

    intercept: float
    slope: float
    signal: float
    noise: float

    @classmethod
    def fit(cls, variance: Floats, active_days: Floats) -> Shrinkage:
        """By moments, from units whose variance is positive."""
        design = np.column_stack([np.ones(len(variance)), np.log(active_days)])
        trend = np.linalg.lstsq(design, np.log(variance))[0]
        squares = (np.log(variance) - design @ trend) ** 2
        if np.std(1 / active_days) > LEAST_SPREAD_OF_DAYS:
            signal, noise = optimize.nnls(np.column_stack([design[:, 0], 1 / active_days]), squares)[0]
        else:
            # With the same days for all, the data cannot tell the two apart. Take the noise of a normal sample.
            noise = active_days.mean() * special.polygamma(1, max(active_days.mean() - 1, 1) / 2)
            signal = max(np.mean(squares - noise / active_days), 0)
        return cls(float(trend[0]), float(trend[1]), float(signal), max(float(noise), 1e-12))

    def predict(self, variance: Floats, active_days: Floats) -> Floats:
        """The posterior mean of each variance."""
        typical = self.intercept + self.slope * np.log(active_days)
        trust = self.signal / (self.signal + self.noise / active_days)
        return np.asarray(np.exp(typical + trust * (np.log(variance) - typical) + (1 - trust) * self.signal / 2))


@dataclass(frozen=True, eq=False)
class LogLinear:
    """A mean that is the exponential of a linear score. The score is held to the range that it had in training."""

    intercept: float
    slopes: Floats
    lowest: float
    highest: float

    @classmethod
    def fit(cls, features: Floats, target: Floats) -> LogLinear:
        """Poisson pseudo-likelihood with a slight ridge. It needs only the mean's form, and takes zeros as they are.

        `features` is units × features. The target needs a positive value, and is trimmed so that no unit rules the fit.
        """
        trimmed = np.clip(target, 0, np.quantile(target[target > 0], TRIMMED_AT))
        y, centre, spread = trimmed / trimmed.mean(), features.mean(axis=0), features.std(axis=0)
        scale = np.divide(1, spread, out=np.zeros_like(spread), where=np.ptp(features, axis=0) > 0)
        design = np.asfortranarray(np.column_stack([np.ones(len(y)), (features - centre) * scale]))
        penalty = np.concatenate([[0], np.full(features.shape[1], RIDGE)])

        observed = y @ design

        @lru_cache(maxsize=1)
        def mean(*beta: float) -> Floats:
            return np.asarray(np.exp(np.minimum(design @ beta, 50)))

        def loss(beta: Floats) -> float:
            return float(mean(*beta).sum() - observed @ beta + penalty @ beta**2 / 2)

        def gradient(beta: Floats) -> Floats:
            return np.asarray(mean(*beta) @ design - observed + penalty * beta)

        def curvature(beta: Floats) -> Floats:
            rooted = design * np.sqrt(mean(*beta))[:, None]
            return np.asarray(rooted.T @ rooted + np.diag(penalty))

        beta = optimize.minimize(loss, np.zeros(len(penalty)), jac=gradient, hess=curvature, method="trust-exact").x
        slopes = beta[1:] * scale
        intercept = float(beta[0] + np.log(trimmed.mean()) - centre @ slopes)
        scores = intercept + features @ slopes
        return cls(intercept, slopes, float(scores.min()), float(scores.max()))

    def predict(self, features: Floats) -> Floats:
        return np.asarray(np.exp(np.clip(self.intercept + features @ self.slopes, self.lowest, self.highest)))


def out_of_sample(features: Floats, target: Floats) -> Floats:
    """Each unit's prediction by a LogLinear model of the other half. Each half needs a positive target."""
    odd = np.arange(len(target)) % 2 == 1
    predicted = np.empty(len(target))
    for half in (odd, ~odd):
        predicted[half] = LogLinear.fit(features[~half], target[~half]).predict(features[half])
    return predicted


@dataclass(frozen=True)
class Accuracy:
    r2: float
    mse: float
    cv: float


def accuracy(predicted: Floats, realised: Floats) -> Accuracy:
    """Liou and Taylor's R² (15, with its missing square) and MSE (16), and the predictions' CV."""
    mse = float(np.mean((realised - predicted) ** 2))
    return Accuracy(1 - mse / float(realised.var()), mse, float(predicted.std() / predicted.mean()))
