"""The variance-weighted estimator of Liou and Taylor, pooled on the relative scale."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from liftsift.stats.arrays import Floats
from liftsift.stats.effects import Columns, Comparison, NotEstimableError, compare
from liftsift.stats.moments import Moments
from liftsift.stats.regression import arm_mean


def compare_weighted(arms: Sequence[Moments], arm: int, overall: Columns, strata: Sequence[Columns]) -> Comparison:
    """Pool the strata's effects d and control means c into the lift sum(w d) / |sum(w c)|.

    The paper pools absolute effects. Most real effects grow with a unit's activity, and the units with the least
    variance are the least active, so that would shrink the estimate. This form is consistent when the lift is the
    same in every stratum. The effect is the lift applied to the control mean of all units.
    """
    unweighted = compare(arms, arm, overall)
    if unweighted.lift is None:
        raise NotEstimableError("The control mean is zero, so there are no lifts to pool.")
    parts = [compare(arms, arm, stratum) for stratum in strata]
    if any(part.dof[[0, arm]].min() < 1 for part in parts):
        raise NotEstimableError("A stratum has too few units.")
    weights = stratum_weights(arms, strata, sign=float(np.sign(unweighted.control.value)))
    effect = reduce(add, (part.effect.times(weight) for part, weight in zip(parts, weights, strict=True)))
    control = reduce(add, (part.control.times(weight) for part, weight in zip(parts, weights, strict=True)))
    if control.value * unweighted.control.value <= 0:
        raise NotEstimableError("The strata give no usable weights.")
    lift = effect / abs(control)
    return Comparison(unweighted.control, lift * abs(unweighted.control), lift, unweighted.dof)


def stratum_weights(arms: Sequence[Moments], strata: Sequence[Columns], *, sign: float = 1.0) -> Floats:
    """w = n m / v, from each stratum's size, mean and residual variance, all pooled over arms.

    Pooling keeps the weights from favouring an arm. A stratum whose mean is not of the metric's `sign` gets no
    weight. One that does not vary gets as much per unit as the best of the others, and so never an infinite weight.
    """
    size, mean, variance = np.array([_pooled(arms, stratum) for stratum in strata]).T
    signal = np.maximum(sign * mean, 0)
    per_unit = np.divide(signal, variance, out=np.zeros_like(signal), where=variance > 0)
    per_unit[(variance == 0) & (signal > 0)] = per_unit.max()
    return np.asarray(size * per_unit)


def _pooled(arms: Sequence[Moments], stratum: Columns) -> tuple[float, float, float]:
    counts = np.array([arm.count(stratum.outcome) for arm in arms])
    means = np.array([arm.mean[stratum.outcome] for arm in arms])
    fits = [arm_mean(arms, int(arm), stratum.outcome, stratum.covariates) for arm in np.flatnonzero(counts)]
    return counts.sum(), counts @ means / counts.sum(), sum(fit.residual_squares for fit in fits) / counts.sum()
