"""The winner's-curse correction: the true total of estimates that were selected because they looked good.

By Stein's lemma, selection biases a normal estimate only through the boundaries of the selection rule: by the density
of results at a boundary, times the estimate's covariance with the distance from it. Lee and Shen's "Winner's curse:
bias estimation for total effects of features in online controlled experiments" takes that density from a normal around
each result, which spreads it too wide. A narrow fourth-order kernel leaves much less bias.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from math import exp, pi, sqrt

# The kernel's bandwidth, in standard errors.
BANDWIDTH = 0.5


@dataclass(frozen=True)
class SelectionBoundary:
    """A boundary of the selection rule, such as the significance threshold, as seen from one experiment's result.

    The result is `distance` standard errors on the selected side of it. `covariance` is that of the estimate with
    this distance.
    """

    distance: float
    covariance: float

    @property
    def bias(self) -> float:
        """The selection bias due to this boundary: the covariance times a fourth-order Gaussian kernel."""
        u = self.distance / BANDWIDTH
        return self.covariance * (3 - u**2) / 2 * exp(-(u**2) / 2) / sqrt(2 * pi) / BANDWIDTH


@dataclass(frozen=True)
class SelectedEstimate:
    """What one experiment adds to the total. The `estimate` and its `se` are zero if no variant was selected."""

    estimate: float
    se: float
    boundaries: tuple[SelectionBoundary, ...]


@dataclass(frozen=True)
class CorrectedTotal:
    """The sum of the selected estimates, before (`naive`) and after the correction, and the latter's standard error."""

    naive: float
    corrected: float
    se: float


def correct_total(experiments: Iterable[SelectedEstimate]) -> CorrectedTotal:
    """Add up the selected estimates of independent experiments, and correct the total for the winner's curse.

    Experiments that selected nothing must be included, since their near misses show how much of the total is luck.
    """
    naive = total_bias = variance = 0.0
    for experiment in experiments:
        bias = sum(boundary.bias for boundary in experiment.boundaries)
        naive += experiment.estimate
        total_bias += bias
        variance = variance + experiment.se**2 + bias**2
    return CorrectedTotal(naive, naive - total_bias, sqrt(variance))
