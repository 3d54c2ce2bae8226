"""Rules for choosing among many tests: Basu and Berman's knapsack, and the procedures they compare it with."""

from __future__ import annotations

import numpy as np

from liftsift.stats.array_types import Bools, Floats, Ints


def quadrants(value: Floats, weight: Floats) -> Ints:
    """Table 1: 1 is always shipped and 3 never; 2 is out and 4 is in, until the ranking says otherwise."""
    return np.where(value > 0, np.where(weight > 0, 2, 1), np.where(weight > 0, 3, 4))


def knapsack(value: Floats, weight: Floats) -> Bools:
    """Section 3.3. Negative weights make room, which is spent on switching quadrants 2 and 4, best ratio first."""
    selected = weight <= 0
    open_ = np.flatnonzero(np.isin(quadrants(value, weight), (2, 4)))
    size = np.abs(weight[open_])
    order = np.argsort(-np.abs(value[open_]) / np.maximum(size, 1e-200), kind="stable")
    selected[open_[order[np.cumsum(size[order]) <= -weight[selected].sum()]]] ^= True
    return selected


def weighted_bh(p_values: Floats, alpha: float, cost: Floats) -> Bools:
    """Benjamini and Hochberg's rule for the false share of the discoveries' cost. With equal costs it is BH."""
    order = np.argsort(p_values)
    passing = p_values[order][p_values[order] <= alpha * np.cumsum(cost[order]) / (cost.sum() or 1)]
    return p_values <= (passing[-1] if len(passing) else -1)


def two_stage_bh(p_values: Floats, alpha: float) -> Bools:
    """Benjamini, Krieger and Yekutieli's adaptive BH: a first pass estimates the number of nulls."""
    level, ones = alpha / (1 + alpha), np.ones(len(p_values))
    first = weighted_bh(p_values, level, ones)
    return first if first.all() else weighted_bh(p_values, level * len(first) / np.sum(~first), ones)


def sun_cai(lfdr: Floats, alpha: float) -> Bools:
    """The most tests whose mean lfdr is within alpha."""
    return knapsack(1 - lfdr, lfdr - alpha)


def bcds(lfdr: Floats, alpha: float, profit: Floats, cost: Floats) -> Bools:
    """Basu, Cai, Das and Sun: the most profit-weighted true discoveries, whatever the size of their lifts."""
    return knapsack(profit * (1 - lfdr), cost * (lfdr - alpha))
