"""dBH's calibration step: whether one hypothesis's expected contribution to the false discovery rate is small enough.

The source is Fithian and Lei, "Conditional calibration for false discovery rate control under dependence".
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from liftsift.stats.array_types import Bools, Floats, Ints
from liftsift.stats.fdr.dbh_rejection_path import CountRange, ThresholdSweep, count_bh_rejections

# The normal density is exactly zero in floating point beyond this.
MAX_Z = 40.0
# A segment with more threshold crossings than this is split before it is integrated, to limit memory.
MAX_CROSSINGS = 20_000


def bh_z_thresholds(alpha: float, m: int, *, two_sided: bool) -> Floats:
    """Return the Benjamini-Hochberg (BH) thresholds on the z scale for m hypotheses, from the highest to the lowest."""
    tails = 2 if two_sided else 1
    return np.asarray(-special.ndtri(min(alpha, 1) * np.arange(1, m + 1) / m / tails))


@dataclass(frozen=True, order=True)
class _Segment:
    """The values of t from `low` to `high` in one tail (`sign`), with bounds on their part of the integral.

    `negative_gap` is the lower bound minus the upper bound, so that the loosest segment sorts first. `counts` bounds
    BH's number of rejections at the q-value's and the baseline's thresholds, and is None if not yet worked out.
    """

    negative_gap: float
    sign: int
    low: float
    high: float
    lower_bound: float
    counts: tuple[CountRange, CountRange] | None = field(compare=False)


class CalibrationIntegral:
    """dBH's integral for hypothesis i: g = E[1{BH at level q rejects i in z(t)} / R(t)], for a standard normal t.

    Dependence-adjusted Benjamini-Hochberg (dBH) controls the false discovery rate (FDR) of m correlated tests. g is
    i's expected contribution to the FDR if i is null, and i can be rejected only if g is at most alpha / m.

    Here q is i's q-value, and z(t) = residual + correlations × t is the vector of z-values when i's is t. The residual
    is the part of the z-values that is independent of i's. R(t) estimates the number of discoveries: it is the number
    of BH's rejections at the baseline level, gamma × alpha, counting i as rejected. The integrand is piecewise
    constant, so it can be integrated exactly.
    """

    def __init__(
        self,
        residual: Floats,
        correlations: Floats,
        q_thresholds: Floats,
        baseline_thresholds: Floats,
        *,
        two_sided: bool,
    ) -> None:
        self._residual, self._correlations, self._two_sided = residual, correlations, two_sided
        self._q_thresholds, self._baseline_thresholds = q_thresholds, baseline_thresholds

    def is_at_most(self, limit: float) -> bool:
        """Return whether the integral is at most `limit`, by branch and bound.

        Segments of t are first bounded. The loosest is then integrated or split, until the bounds give the answer.
        """
        near = max(float(self._q_thresholds[-1]), -MAX_Z)
        far = max(-float(special.ndtri(limit / 1000)), near)
        signs = (1, -1) if self._two_sided else (1,)
        segments = [self._bound_segment(sign, near, far) for sign in signs]
        segments += [_Segment(-_normal_mass(far, MAX_Z), sign, far, MAX_Z, 0.0, None) for sign in signs]
        heapq.heapify(segments)
        integrated = 0.0
        while segments:
            lower_bound = integrated + sum(segment.lower_bound for segment in segments)
            upper_bound = lower_bound - sum(segment.negative_gap for segment in segments)
            if lower_bound > limit or upper_bound <= limit:
                return lower_bound <= limit
            loosest = heapq.heappop(segments)
            exact = self._integrate_segment(loosest)
            if exact is not None:
                integrated += exact
                continue
            middle = loosest.low + min((loosest.high - loosest.low) / 2, 1)
            heapq.heappush(segments, self._bound_segment(loosest.sign, loosest.low, middle))
            heapq.heappush(segments, self._bound_segment(loosest.sign, middle, loosest.high))
        return integrated <= limit

    def _bound_segment(self, sign: int, low: float, high: float) -> _Segment:
        """Bound the integral over a segment, from the smallest and largest that each statistic becomes in it.

        BH's number of rejections is monotone in every statistic, and a statistic's extremes are at the segment's ends
        or, for a two-sided test, at zero. `is_at_most` splits the segment with the widest bounds until the sum of all
        bounds settles the answer. The class's docstring defines the integral, and `sign` picks the tail of t.
        """
        z_low, z_high = (sign * self._residual + self._correlations * t for t in (low, high))
        smallest, largest = np.minimum(z_low, z_high), np.maximum(z_low, z_high)
        if self._two_sided:
            smallest, largest = np.maximum(np.maximum(smallest, -largest), 0), np.maximum(largest, -smallest)
        smallest, largest = np.sort(smallest)[::-1], np.sort(largest)[::-1]
        at_q, at_baseline = (
            CountRange(count_bh_rejections(smallest, thresholds), count_bh_rejections(largest, thresholds))
            for thresholds in (self._q_thresholds, self._baseline_thresholds)
        )
        # The probability that t is in the segment and i is rejected, if BH makes k rejections.
        min_mass, max_mass = (_normal_mass(max(low, self._q_thresholds[k - 1]), high) if k else 0.0 for k in at_q)
        # The divisor is R(t). It counts i as rejected, so it is at least 1, and at most one more than BH's own count.
        lower_bound, upper_bound = min_mass / (at_baseline.most + 1), max_mass / max(at_baseline.fewest, 1)
        return _Segment(
            negative_gap=lower_bound - upper_bound,
            sign=sign,
            low=low,
            high=high,
            lower_bound=lower_bound,
            counts=(at_q, at_baseline),
        )

    def _integrate_segment(self, segment: _Segment) -> float | None:
        """Return the exact integral over a segment (an interval of t), or None if the segment must be split first.

        As t grows, each z-value moves along a line, and BH's number of rejections changes only at the knots where one
        crosses a threshold. Between knots the integrand is constant, so the integral is a sum of normal probabilities.
        The caller splits a segment that has no `counts` yet, or too many knots to hold in memory.
        """
        if segment.counts is None:
            return None
        # The negative tail is mirrored: the residual's sign is flipped, and t stays positive.
        start, slope = segment.sign * self._residual + self._correlations * segment.low, self._correlations
        if self._two_sided:
            start, slope = np.concatenate([start, -start]), np.concatenate([slope, -slope])
        length = segment.high - segment.low
        at_q, at_baseline = segment.counts
        q_sweep = ThresholdSweep.from_lines(start, slope, length, self._q_thresholds, at_q)
        baseline_sweep = ThresholdSweep.from_lines(start, slope, length, self._baseline_thresholds, at_baseline)
        if q_sweep.crossings + baseline_sweep.crossings > MAX_CROSSINGS and length > 1e-9:
            return None
        q_knots, q_counts = q_sweep.rejection_path()
        baseline_knots, baseline_counts = baseline_sweep.rejection_path()
        edges = np.sort(np.concatenate([[0, length], q_knots, baseline_knots]))
        midpoints = (edges[:-1] + edges[1:]) / 2
        t = segment.low + midpoints
        rejected_at_q = _bh_rejects(t, q_counts[np.searchsorted(q_knots, midpoints)], self._q_thresholds)
        baseline_count = baseline_counts[np.searchsorted(baseline_knots, midpoints)]
        rejected_at_baseline = _bh_rejects(t, baseline_count, self._baseline_thresholds)
        rejections_including_i = np.where(rejected_at_baseline, baseline_count, baseline_count + 1)
        masses = -np.diff(special.ndtr(-segment.low - edges))
        return float(np.sum(masses * rejected_at_q / rejections_including_i))


def _bh_rejects(z: Floats, rejections: Ints, thresholds: Floats) -> Bools:
    """Return whether BH rejects a hypothesis with each z-value, given BH's total number of rejections in each case."""
    return (rejections > 0) & (z >= thresholds[rejections - 1])


def _normal_mass(low: float, high: float) -> float:
    """Return the probability that a standard normal value is between `low` and `high`."""
    return max(float(special.ndtr(-low) - special.ndtr(-high)), 0.0)
