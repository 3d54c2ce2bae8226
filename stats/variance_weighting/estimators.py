"""Variance-weighted estimators of a treatment effect, with a weight for each stratum or for each unit.

The source is Liou and Taylor, "Variance-Weighted Estimators to Improve Sensitivity in Online Experiments".
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from liftsift.stats.array_types import Floats
from liftsift.stats.estimation.accumulators.moments import Moments
from liftsift.stats.estimation.delta_method import Estimate
from liftsift.stats.estimation.stratum_means import StrataFit
from liftsift.stats.estimation.treatment_effects import Columns, Comparison, NotEstimableError, compare

Scale = Literal["relative", "absolute"]
"""What all strata are assumed to have in common: a relative lift or, as in the paper, an absolute effect.

Most real effects grow with a unit's activity, and the units with the least variance are the least active, so pooling
absolute effects biases such an effect toward zero.
"""

# A variance inflation up to this is ignored. Beyond it, a test at 5% would reject over 5.2% of the time.
MAX_IGNORED_INFLATION = 1.02


def compare_by_strata(
    arms: Sequence[Moments], arm: int, overall: Columns, strata: Sequence[Columns], scale: Scale = "relative"
) -> Comparison:
    """Estimate the effect of `arm` against control, weighting each stratum by its precision.

    With weights w, stratum effects d and control means c, the lift is Σwd / |Σwc| on the relative scale, and the
    effect is Σwd / Σw on the absolute scale. `overall` locates the metric over all units.
    """
    unweighted = compare(arms, arm, overall)
    fit = StrataFit.of(arms, strata)
    if fit.clusters[[0, arm]].min() < 2 or fit.residual_dof.min() < 1:
        raise NotEstimableError("One of the groups (strata) used for weighting has too few units in a variant.")
    weights = precision_weights(fit.size, np.sign(unweighted.control.value) * fit.mean[:, 0], fit.variance, scale)
    control, treatment = (fit.average(index, weights / (weights.sum() or 1)) for index in (0, arm))
    comparison = _rescale_to_all_units(unweighted, control, treatment - control, scale)
    inflation = _variance_inflation(fit, weights)
    return replace(comparison, inflation=inflation) if inflation > MAX_IGNORED_INFLATION else comparison


def compare_by_unit(
    arms: Sequence[Moments], arm: int, overall: Columns, weighted: Columns, scale: Scale = "relative"
) -> Comparison:
    """Estimate the effect of `arm` against control from weighted means, with a weight for each unit.

    `weighted` locates a ratio: each unit's weight times its outcome, over its weight. `overall` locates the
    unweighted metric.
    """
    weighted_means = compare(arms, arm, weighted)
    return _rescale_to_all_units(compare(arms, arm, overall), weighted_means.control, weighted_means.effect, scale)


def precision_weights(size: Floats, mean: Floats, variance: Floats, scale: Scale) -> Floats:
    """Return each stratum's weight: size × mean / variance on the relative scale, and size / variance on the absolute.

    Liou and Taylor's equation 19 misprints the weight as the variance itself. On the relative scale, a stratum whose
    mean is not positive gets no weight. One with no variance gets the others' largest weight per unit, not infinity.
    """
    signal = np.maximum(mean, 0) if scale == "relative" else np.ones_like(mean)
    per_unit = np.divide(signal, variance, out=np.zeros_like(signal), where=variance > 0)
    per_unit[(variance == 0) & (signal > 0)] = per_unit.max()
    return np.asarray(size * per_unit)


def _variance_inflation(fit: StrataFit, weights: Floats) -> float:
    """Return the factor by which estimating the strata's weights and slopes inflates the variance, to second order."""
    variances = weights**2 * fit.variance / fit.size
    proportions = variances / (variances.sum() or 1)
    fitted_slopes = np.maximum(fit.clusters - 1, 0).sum(axis=0) - fit.residual_dof
    return float(1 + proportions @ ((4 * (1 - proportions) + fitted_slopes) / fit.residual_dof))


def _rescale_to_all_units(
    unweighted: Comparison, weighted_control: Estimate, weighted_difference: Estimate, scale: Scale
) -> Comparison:
    """Express a weighted difference as an effect on the unweighted control mean.

    On the relative scale, that effect is the weighted lift times the unweighted control mean.
    """
    control = unweighted.control
    if scale == "absolute":
        return Comparison(control, weighted_difference, weighted_difference, control, unweighted.dof)
    if not control.value:
        raise NotEstimableError("The control mean is zero, so a variance-weighted lift cannot be computed.")
    if weighted_control.value * control.value <= 0:
        raise NotEstimableError(
            "Variance weighting makes the control mean zero or changes its sign, so no weighted lift can be computed."
        )
    effect = weighted_difference / abs(weighted_control) * abs(control)
    return Comparison(control, effect, weighted_difference, weighted_control, unweighted.dof)
