"""Group-sequential tests, which spend one error budget over a planned series of analyses, the final one included.

The boundaries are those of Lan and DeMets, "Discrete sequential boundaries for clinical trials". The z-values of the
analyses are taken as a Gaussian Markov chain, so only the correlation of each with the one before it matters.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from liftsift.stats.array_types import Floats
from liftsift.stats.testing.p_values import SMALLEST_P
from liftsift.stats.testing.sequential import Boundary

# By the elapsed fraction t of the planned time, alpha × t³ is spent.
SPENDING_EXPONENT = 3
# Boundaries are computed at these levels, and interpolated between them on the log scale.
LEVELS = np.array([1e-9, 1e-7, 1e-5, 1e-4, 3e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.2, 0.35, 0.6, 0.99])
# The limits on a step in log information. A running maximum can stand still while the z-value goes on moving.
MIN_STEP, MAX_STEP = 0.005, 5.0
GRID_POINTS, GRID_SPACING = 1024, 0.02


@dataclass(frozen=True, eq=False)
class SpendingBoundary(Boundary):
    """One analysis's boundary, given by the log of its nominal alpha at each of `LEVELS`."""

    log_nominal: Floats

    def nominal_alpha(self, alpha: float) -> float:
        return _interpolate_logs(alpha, np.log(LEVELS), self.log_nominal)

    def adjust(self, p_value: float) -> float:
        return _interpolate_logs(p_value, self.log_nominal, np.log(LEVELS))


def spending_boundaries(elapsed: Floats, steps: Floats) -> list[Boundary]:
    """Return the boundary of each analysis, at these `elapsed` fractions of the planned time.

    Adjacent z-values have the correlation exp(−step / 2). An infinite step is safe for any correlation.
    """
    nominal = nominal_alphas(np.outer(elapsed**SPENDING_EXPONENT, LEVELS), np.exp(-steps / 2))
    return [SpendingBoundary(np.log(np.maximum.accumulate(row))) for row in nominal]


@lru_cache(maxsize=8)
def planned_boundaries(analyses: int) -> list[Boundary]:
    """Return the boundaries of so many evenly spaced analyses, if information grows steadily."""
    elapsed = np.arange(1, analyses + 1) / analyses
    return spending_boundaries(elapsed, np.diff(np.log(elapsed)))


def information_steps(information: Floats, z: Floats) -> Floats:
    """Return the steps between adjacent analyses: the gains in log information, times the path's roughness so far.

    Real z-values move several times as much as their information implies, which gives more chances to cross a boundary.
    So each step is stretched by the mean ratio of the squared moves to their expectation. This rule is empirical.
    """
    gains = np.maximum(np.diff(np.log(np.maximum.accumulate(information))), MIN_STEP)
    ratios = np.diff(z) ** 2 / (-2 * np.expm1(-gains / 2))
    roughness = np.maximum(np.cumsum(ratios) / np.arange(1, len(z)), 1)
    return np.asarray(np.minimum(roughness * gains, MAX_STEP))


def nominal_alphas(spent: Floats, correlations: Floats) -> Floats:
    """Return the two-sided nominal alphas, as analyses × levels, at which the chance of a crossing so far is `spent`.

    The recursion follows the chance that no boundary was crossed before, given the current z-value. The chain is
    reversible, so the next such function is a Gaussian blur of this one, cut off at the boundary.
    """
    z = (np.arange(GRID_POINTS) - (GRID_POINTS - 1) / 2) * GRID_SPACING
    frequencies = 2 * np.pi * np.fft.rfftfreq(GRID_POINTS, GRID_SPACING)
    # The chance that |z| is beyond each edge of the cells, from the outermost inwards.
    tails = 2 * special.ndtr(np.append(z[: GRID_POINTS // 2], GRID_SPACING / 2) - GRID_SPACING / 2)
    increments, nominal = np.diff(spent, axis=0, prepend=0), np.empty_like(spent)
    not_crossed = np.ones((spent.shape[1], GRID_POINTS))
    for look, increment in enumerate(increments):
        crossing = np.cumsum(not_crossed[:, : GRID_POINTS // 2] * np.diff(tails), axis=1)
        solved = [np.interp(alpha, chances, tails[1:]) for alpha, chances in zip(increment, crossing, strict=True)]
        nominal[look] = np.maximum(np.clip(solved, increment, spent[look]), SMALLEST_P)
        if look < len(correlations):
            bounds, correlation = -special.ndtri(nominal[look] / 2), correlations[look]
            inside = not_crossed * np.clip((bounds[:, None] - np.abs(z)) / GRID_SPACING + 0.5, 0, 1)
            blurred = np.fft.irfft(np.fft.rfft(inside) * np.exp(-(1 - correlation**2) * frequencies**2 / 2))
            not_crossed = np.maximum([np.interp(correlation * z, z, row) for row in blurred], 0)
    return nominal


def _interpolate_logs(value: float, log_from: Floats, log_to: Floats) -> float:
    """Map a probability linearly on the log scale. Beyond the given points, it stays in proportion."""
    log_value = math.log(value)
    beyond = log_value - min(max(log_value, log_from[0]), log_from[-1])
    return max(math.exp(min(float(np.interp(log_value, log_from, log_to)) + beyond, 0)), SMALLEST_P)
