"""Whether the arms' shares depend on when units entered, and from when. Counts are days × arms."""

from __future__ import annotations

import numpy as np
from scipy import special

from liftsift.stats.array_types import Floats, Ints
from liftsift.stats.diagnostics.srm_and_balance import sample_ratio_p

# Days are joined until the smallest arm should have this many, so that the chi-squared distribution holds far out.
FEWEST_EXPECTED = 20
# A stretch of days stands for a fault in the split only if the rest fit the plan at least this well.
FITS = 0.01


def shares_vary_p(counts: Ints) -> float:
    """Tests for any differences, for one step and for a steady drift share the level.

    The drift has most of it, since it is the least change that biases a total which grows with time in the test.
    """
    counts = _in_use(counts)
    if min(counts.shape) < 2:
        return 1.0
    return min(_any_difference_p(counts) / 0.1, _best_step(counts)[1] / 0.1, _drift_p(counts) / 0.8, 1.0)


def independence_p(counts: Ints) -> float:
    """The likelihood-ratio test that the shares are the same in every row, with Williams's correction."""
    counts = _in_use(counts)
    if min(counts.shape) < 2:
        return 1.0
    total, dof = counts.sum(), np.prod(np.subtract(counts.shape, 1))
    rows, columns = (total * np.sum(1 / counts.sum(axis=axis)) - 1 for axis in (1, 0))
    statistic = deviance(counts, counts.sum(axis=0) / total).sum() / (1 + rows * columns / (6 * total * dof))
    return float(special.chdtrc(dof, max(statistic, 0)))


def steps(counts: Ints, level: float) -> list[int]:
    """The rows at which the shares clearly change, by binary segmentation."""
    if len(counts) < 2:
        return []
    row, p_value = _best_step(counts)
    if p_value >= level:
        return []
    return [*steps(counts[:row], level), row, *(row + each for each in steps(counts[row:], level))]


def fewer_runs(counts: Ints, most: int) -> list[int]:
    """The first rows of at most so many runs, made by joining the neighbours whose shares are most alike."""
    starts = list(range(len(counts)))
    while len(starts) > most:
        runs = np.add.reduceat(counts, starts)
        del starts[1 + int(np.argmin(_between(runs[:-1], runs[1:])))]
    return starts


def worst_stretch(counts: Ints, weights: Floats) -> slice | None:
    """The rows that depart most from planned weights, if the others do not."""
    shares, totals = weights / weights.sum(), np.vstack([np.zeros(len(weights)), np.cumsum(counts, axis=0)])
    misfits = [deviance(totals[first + 1 :] - totals[first], np.maximum(shares, 1e-9)) for first in range(len(counts))]
    first = int(np.argmax([each.max() for each in misfits]))
    stretch = slice(first, first + 1 + int(misfits[first].argmax()))
    inside = counts[stretch].sum(axis=0)
    return stretch if stands_apart(inside, counts.sum(axis=0) - inside, weights) else None


def stands_apart(inside: Ints, outside: Ints, weights: Floats) -> bool:
    """Whether some units' split differs from the others', which is as planned."""
    fits = sample_ratio_p(outside.tolist(), weights.tolist()) > FITS
    return fits and independence_p(np.array([inside, outside])) < FITS


def deviance(counts: Ints | Floats, shares: Floats) -> Floats:
    """Of each row, from the shares that it should have."""
    return np.asarray(2 * special.rel_entr(counts, counts.sum(axis=-1, keepdims=True) * shares).sum(axis=-1))


def _in_use(counts: Ints) -> Ints:
    return counts[np.ix_(counts.any(axis=1), counts.any(axis=0))]


def _between(first: Ints, second: Ints) -> Floats:
    shares = (first + second) / np.maximum((first + second).sum(axis=-1, keepdims=True), 1)
    return deviance(first, shares) + deviance(second, shares)


def _any_difference_p(counts: Ints) -> float:
    expected = np.cumsum(counts.sum(axis=1)) * counts.sum(axis=0).min() / counts.sum()
    starts = [0]
    for row, so_far in enumerate(expected[:-1], 1):
        earlier = expected[starts[-1] - 1] if starts[-1] else 0
        starts += [row] * bool(min(so_far - earlier, expected[-1] - so_far) >= FEWEST_EXPECTED)
    return independence_p(np.add.reduceat(counts, starts))


def _best_step(counts: Ints) -> tuple[int, float]:
    before = np.cumsum(counts, axis=0)[:-1]
    gains, dof = _between(before, counts.sum(axis=0) - before), max(int(counts.any(axis=0).sum()) - 1, 1)
    return 1 + int(gains.argmax()), float(special.chdtrc(dof, gains.max(initial=0))) * len(gains)


def _drift_p(counts: Ints) -> float:
    """Kruskal and Wallis's test, with the units ranked by their day of entry."""
    sizes, total = counts.sum(axis=1), counts.sum()
    ranks = np.cumsum(sizes) - sizes / 2 - total / 2
    statistic = np.sum((ranks @ counts) ** 2 / counts.sum(axis=0)) / (sizes @ ranks**2 / (total - 1))
    return float(special.chdtrc(counts.shape[1] - 1, statistic))
