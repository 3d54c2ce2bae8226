"""The variance-weighted estimators of Liou and Taylor, by strata or by unit."""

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
"""What the strata are taken to share: a lift, or, as in the paper, an absolute effect.

Most real effects grow with a unit's activity, and the units with the least variance are the least active, so pooling
absolute effects shrinks such an effect toward zero.
"""

# Beyond this, a test at 5% would reject over 5.2% of the time.
MOST_INFLATION = 1.02


def compare_by_strata(
    arms: Sequence[Moments], arm: int, overall: Columns, strata: Sequence[Columns], scale: Scale = "relative"
) -> Comparison:
    """Pool the strata's effects d and control means c, as a lift, Σwd / |Σwc|, or as an effect, Σwd / Σw."""
    unweighted = compare(arms, arm, overall)
    fit = StrataFit.of(arms, strata)
    if fit.clusters[[0, arm]].min() < 2 or fit.spare.min() < 1:
        raise NotEstimableError("A stratum has too few units in one of the variants.")
    weights = precision_weights(fit.size, np.sign(unweighted.control.value) * fit.mean[:, 0], fit.variance, scale)
    control, treatment = (fit.average(index, weights / (weights.sum() or 1)) for index in (0, arm))
    comparison, inflation = _on_scale(unweighted, control, treatment - control, scale), _inflation(fit, weights)
    return replace(comparison, inflation=inflation) if inflation > MOST_INFLATION else comparison


def compare_by_unit(
    arms: Sequence[Moments], arm: int, overall: Columns, weighted: Columns, scale: Scale = "relative"
) -> Comparison:
    """Compare weighted means. `weighted` has each unit's weight times its outcome, over its weight."""
    means = compare(arms, arm, weighted)
    return _on_scale(compare(arms, arm, overall), means.control, means.effect, scale)


def precision_weights(size: Floats, mean: Floats, variance: Floats, scale: Scale) -> Floats:
    """n m / v on the relative scale, and n / v on the absolute: the inverse of what the paper's (19) prints.

    On the relative scale a stratum whose mean is not positive gets no weight. One that does not vary gets as much per
    unit as the best of the others, and so never an infinite weight.
    """
    signal = np.maximum(mean, 0) if scale == "relative" else np.ones_like(mean)
    per_unit = np.divide(signal, variance, out=np.zeros_like(signal), where=variance > 0)
    per_unit[(variance == 0) & (signal > 0)] = per_unit.max()
    return np.asarray(size * per_unit)


def _inflation(fit: StrataFit, weights: Floats) -> float:
    """What fitting each stratum's weight and slopes adds to the variance, to second order."""
    parts = weights**2 * fit.variance / fit.size
    shares, slopes = parts / (parts.sum() or 1), np.maximum(fit.clusters - 1, 0).sum(axis=0) - fit.spare
    return float(1 + shares @ ((4 * (1 - shares) + slopes) / fit.spare))


def _on_scale(unweighted: Comparison, control: Estimate, difference: Estimate, scale: Scale) -> Comparison:
    """Express the weighted comparison in terms of the control mean of all units."""
    base = unweighted.control
    if scale == "absolute":
        return Comparison(base, difference, difference, base, unweighted.dof)
    if not base.value:
        raise NotEstimableError("The control mean is zero, so there are no lifts to pool.")
    if control.value * base.value <= 0:
        raise NotEstimableError("The weights leave no usable control mean.")
    return Comparison(base, difference / abs(control) * abs(base), difference, control, unweighted.dof)
