"""Models that predict each unit's variance from its daily values in the pre-period.

The source is Liou and Taylor, "Variance-Weighted Estimators to Improve Sensitivity in Online Experiments".
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import optimize, special

from liftsift.stats.array_types import Floats, Ints

# Sampling noise can be told from real differences between units only if 1 / (active days) varies this much.
MIN_SD_OF_INVERSE_DAYS = 0.05
RIDGE_PENALTY = 10.0
# The log-linear model's target is capped at this quantile of its positive values.
CAP_QUANTILE = 0.99


@dataclass(frozen=True)
class Shrinkage:
    """Empirical Bayes shrinkage of a unit's log variance, toward that of units with as many active days.

    A unit's log sample variance is intercept + slope × log(days) + u + e. Its true deviation u has variance `signal`,
    and the sampling error e has variance `noise` / days, so a variance that rests on few days is shrunk the most.
    """

    intercept: float
    slope: float
    signal: float
    noise: float

    @classmethod
    def fit(cls, variance: Floats, active_days: Floats) -> Shrinkage:
        """Fit the model by the method of moments. Every unit's sample variance must be positive."""
        design = np.column_stack([np.ones(len(variance)), np.log(active_days)])
        coefficients = np.linalg.lstsq(design, np.log(variance))[0]
        squared_residuals = (np.log(variance) - design @ coefficients) ** 2
        if np.std(1 / active_days) > MIN_SD_OF_INVERSE_DAYS:
            signal, noise = optimize.nnls(np.column_stack([design[:, 0], 1 / active_days]), squared_residuals)[0]
        else:
            # If all units have as many days, the data cannot separate the two. Assume the noise of a normal sample.
            noise = active_days.mean() * special.polygamma(1, max(active_days.mean() - 1, 1) / 2)
            signal = max(np.mean(squared_residuals - noise / active_days), 0)
        intercept, slope = coefficients
        return cls(float(intercept), float(slope), float(signal), max(float(noise), 1e-12))

    def predict(self, variance: Floats, active_days: Floats) -> Floats:
        """Return the posterior mean of each unit's true variance, given its sample variance."""
        prior_mean = self.intercept + self.slope * np.log(active_days)
        reliability = self.signal / (self.signal + self.noise / active_days)
        posterior_mean = prior_mean + reliability * (np.log(variance) - prior_mean)
        posterior_variance = (1 - reliability) * self.signal
        return np.asarray(np.exp(posterior_mean + posterior_variance / 2))


@dataclass(frozen=True, eq=False)
class LogLinear:
    """A log-linear regression: the prediction is exp(intercept + features × slopes).

    The exponent is clipped to the range from `lowest` to `highest`, which it had in the training data.
    """

    intercept: float
    slopes: Floats
    lowest: float
    highest: float

    @classmethod
    def fit(cls, features: Floats, target: Floats, profile: Ints | None = None) -> LogLinear:
        """Fit by Poisson pseudo-likelihood with a slight ridge penalty, which allows zeros and assumes no distribution.

        `features` is units × features or, where many units are alike, has one row for each `profile`. The target needs
        a positive value, and is capped so that no unit dominates.
        """
        capped = np.clip(target, 0, np.quantile(target[target > 0], CAP_QUANTILE))
        profile = np.arange(len(target)) if profile is None else profile
        present = np.flatnonzero(units := np.bincount(profile))
        features, units, y = features[present], units[present], np.bincount(profile, capped)[present] / capped.mean()
        centre = units @ features / len(target)
        sd = np.sqrt(units @ (features - centre) ** 2 / len(target))
        inverse_sd = np.divide(1, sd, out=np.zeros_like(sd), where=np.ptp(features, axis=0) > 0)
        design = np.asfortranarray(np.column_stack([np.ones(len(y)), (features - centre) * inverse_sd]))
        penalty = np.concatenate([[0], np.full(features.shape[1], RIDGE_PENALTY)])
        y_design = y @ design

        @lru_cache(maxsize=1)
        def fitted_totals(*beta: float) -> Floats:
            return np.asarray(units * np.exp(np.minimum(design @ beta, 50)))

        def loss(beta: Floats) -> float:
            return float(fitted_totals(*beta).sum() - y_design @ beta + penalty @ beta**2 / 2)

        def gradient(beta: Floats) -> Floats:
            return np.asarray(fitted_totals(*beta) @ design - y_design + penalty * beta)

        def hessian(beta: Floats) -> Floats:
            weighted_design = design * np.sqrt(fitted_totals(*beta))[:, None]
            return np.asarray(weighted_design.T @ weighted_design + np.diag(penalty))

        beta = optimize.minimize(loss, np.zeros(len(penalty)), jac=gradient, hess=hessian, method="trust-exact").x
        slopes = beta[1:] * inverse_sd
        intercept = float(beta[0] + np.log(capped.mean()) - centre @ slopes)
        exponents = intercept + features @ slopes
        return cls(intercept, slopes, float(exponents.min()), float(exponents.max()))

    def predict(self, features: Floats) -> Floats:
        return np.asarray(np.exp(np.clip(self.intercept + features @ self.slopes, self.lowest, self.highest)))


def predict_out_of_sample(features: Floats, target: Floats, profile: Ints | None = None) -> Floats:
    """Predict each unit's target by a log-linear model fitted to the other half of the units (two-fold cross-fitting).

    The arguments are those of `LogLinear.fit`. Each half needs a positive target.
    """
    profile = np.arange(len(target)) if profile is None else profile
    predicted = np.empty(len(target))
    for half in (0, 1):
        model = LogLinear.fit(features, target[1 - half :: 2], profile[1 - half :: 2])
        predicted[half::2] = model.predict(features).take(profile[half::2])
    return predicted


@dataclass(frozen=True)
class Accuracy:
    """A variance model's R² and mean squared error, and the coefficient of variation of its predictions."""

    r2: float
    mse: float
    cv: float


def score_predictions(predicted: Floats, realised: Floats) -> Accuracy:
    """Score predicted variances by Liou and Taylor's R² (equation 15, with its missing square) and MSE (16)."""
    mse = float(np.mean((realised - predicted) ** 2))
    return Accuracy(r2=1 - mse / float(realised.var()), mse=mse, cv=float(predicted.std() / predicted.mean()))
