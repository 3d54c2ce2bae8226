"""What the estimates that were picked for looking good truly add up to.

By Stein's lemma, picking biases a normal estimate only through the edges of the rule: by the density of results at an
edge, times the estimate's covariance with the distance from it. Lee and Shen's "Winner's curse: bias estimation for
total effects of features in online controlled experiments" takes that density from a normal about each result, which
spreads it too wide. A narrow kernel of the fourth order leaves much less bias.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from math import exp, pi, sqrt

BANDWIDTH = 0.5


@dataclass(frozen=True)
class Edge:
    """A result is `distance` standard errors past a point at which its estimate would no longer be picked.

    `covariance` is that of the estimate with the distance.
    """

    distance: float
    covariance: float

    @property
    def bias(self) -> float:
        u = self.distance / BANDWIDTH
        return self.covariance * (3 - u**2) / 2 * exp(-(u**2) / 2) / sqrt(2 * pi) / BANDWIDTH


@dataclass(frozen=True)
class Pick:
    """One experiment's part. The `estimate` and its `se` are zero if nothing was picked."""

    estimate: float
    se: float
    edges: tuple[Edge, ...]


@dataclass(frozen=True)
class Total:
    naive: float
    corrected: float
    se: float


def total_of(picks: Iterable[Pick]) -> Total:
    """Experiments are independent. Those that picked nothing count too, since their near misses show the luck."""
    naive = bias = variance = 0.0
    for pick in picks:
        own = sum(edge.bias for edge in pick.edges)
        naive, bias, variance = naive + pick.estimate, bias + own, variance + pick.se**2 + own**2
    return Total(naive, naive - bias, sqrt(variance))
