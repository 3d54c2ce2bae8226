"""dBH's calibration of one hypothesis: whether its expected share of the false discoveries is small enough."""

from __future__ import annotations

import heapq
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from liftsift.stats.array_types import Floats
from liftsift.stats.fdr.dbh_rejection_path import Sweep, rejections

# The normal density is exactly zero in floating point beyond this.
FARTHEST = 40.0
MOST_CROSSINGS = 20_000


def bh_thresholds(level: float, count: int, *, two_sided: bool) -> Floats:
    return np.asarray(-special.ndtri(min(level, 1) * np.arange(1, count + 1) / count / (1 + two_sided)))


@dataclass(frozen=True, order=True)
class _Piece:
    """A stretch of one tail, with bounds on its part of the integral. The loosest sorts first."""

    slack: float
    sign: int
    low: float
    high: float
    least: float
    counts: tuple[tuple[int, int], ...] = field(compare=False)


class Calibration:
    """g = E[1{BH at level q rejects i in z(t)} / R(t)], where z(t) = rest + column × t and t is standard normal.

    R(t) counts the rejections at the `baseline` thresholds, with i counted in. The integrand is constant between
    knots, and is integrated exactly. Pieces of the line are first bounded, and refined only until the answer is known.
    """

    def __init__(self, rest: Floats, column: Floats, own: Floats, baseline: Floats, *, two_sided: bool) -> None:
        self._rest, self._column, self._levels, self._two_sided = rest, column, (own, baseline), two_sided

    def is_at_most(self, limit: float) -> bool:
        near = max(float(self._levels[0][-1]), -FARTHEST)
        far = max(-float(special.ndtri(limit / 1000)), near)
        signs = (1, -1) if self._two_sided else (1,)
        pieces = [self._bounded(sign, near, far) for sign in signs]
        pieces += [_Piece(-_mass(far, FARTHEST), sign, far, FARTHEST, 0.0, ()) for sign in signs]
        heapq.heapify(pieces)
        settled = 0.0
        while pieces:
            least = settled + sum(piece.least for piece in pieces)
            if least > limit or least - sum(piece.slack for piece in pieces) <= limit:
                return least <= limit
            piece = heapq.heappop(pieces)
            exact = self._exact(piece) if piece.counts else None
            if exact is not None:
                settled += exact
                continue
            middle = piece.low + min((piece.high - piece.low) / 2, 1)
            for low, high in ((piece.low, middle), (middle, piece.high)):
                heapq.heappush(pieces, self._bounded(piece.sign, low, high))
        return settled <= limit

    def _bounded(self, sign: int, low: float, high: float) -> _Piece:
        """BH's count is monotone in every statistic, and a line's extremes are at its ends or at zero."""
        one, other = (sign * self._rest + self._column * t for t in (low, high))
        bottom, top = np.minimum(one, other), np.maximum(one, other)
        if self._two_sided:
            bottom, top = np.maximum(np.maximum(bottom, -top), 0), np.maximum(top, -bottom)
        bottom, top = np.sort(bottom)[::-1], np.sort(top)[::-1]
        counts = tuple((rejections(bottom, each), rejections(top, each)) for each in self._levels)
        (fewest, most), (smallest, largest) = counts
        surely, possibly = (_mass(max(low, self._levels[0][k - 1]), high) if k else 0.0 for k in (fewest, most))
        least = surely / (largest + 1)
        return _Piece(least - possibly / max(smallest, 1), sign, low, high, least, counts)

    def _exact(self, piece: _Piece) -> float | None:
        """None where there are too many knots to hold at once."""
        start, slope = piece.sign * self._rest + self._column * piece.low, self._column
        if self._two_sided:
            start, slope = np.concatenate([start, -start]), np.concatenate([slope, -slope])
        length = piece.high - piece.low
        sweeps = [
            Sweep.of(start, slope, length, each, *ends) for each, ends in zip(self._levels, piece.counts, strict=True)
        ]
        if sum(sweep.crossings for sweep in sweeps) > MOST_CROSSINGS and length > 1e-9:
            return None
        paths = [sweep.path() for sweep in sweeps]
        edges = np.sort(np.concatenate([[0, length], *(knots for knots, _ in paths)]))
        middles = (edges[:-1] + edges[1:]) / 2
        own, baseline = (counts[np.searchsorted(knots, middles)] for knots, counts in paths)
        rejected, counted = (
            (count > 0) & (piece.low + middles >= thresholds[count - 1])
            for count, thresholds in zip((own, baseline), self._levels, strict=True)
        )
        return float(np.sum(-np.diff(special.ndtr(-piece.low - edges)) * rejected / (baseline + ~counted)))


def _mass(low: float, high: float) -> float:
    return max(float(special.ndtr(-low) - special.ndtr(-high)), 0.0)
