"""Rules for choosing among many A/B tests: Basu and Berman's knapsack, and the procedures that they compare it with.

Sections and tables refer to their "Ranking by Lifts: A Cost-Benefit Approach to Large-Scale A/B Tests". A test's lfdr
(local false discovery rate) is the posterior probability that its true lift is zero or less.
"""

from __future__ import annotations

import numpy as np

from liftsift.stats.array_types import Bools, Floats, Ints


def quadrants(value: Floats, weight: Floats) -> Ints:
    """Classify each test by the signs of its value and its weight in the knapsack (Table 1).

    1 has a positive value only, and always ships. 3 has a positive weight only, and never does. 2 has both, and starts
    outside the selection. 4 has neither, and starts inside it.
    """
    return np.where(value > 0, np.where(weight > 0, 2, 1), np.where(weight > 0, 3, 4))


def knapsack(value: Floats, weight: Floats) -> Bools:
    """Select tests for the most total value at a total weight of at most zero, by the greedy rule of section 3.3.

    Tests with a negative weight start selected, and provide the capacity. It is spent on adding tests of quadrant 2
    and dropping tests of quadrant 4, in descending order of value per unit of weight.
    """
    selected = weight <= 0
    capacity = -weight[selected].sum()
    undecided = np.flatnonzero(np.isin(quadrants(value, weight), (2, 4)))
    size = np.abs(weight[undecided])
    order = np.argsort(-np.abs(value[undecided]) / np.maximum(size, 1e-200), kind="stable")
    switched = undecided[order[np.cumsum(size[order]) <= capacity]]
    selected[switched] = ~selected[switched]
    return selected


def weighted_bh(p_values: Floats, alpha: float, cost: Floats) -> Bools:
    """Select by weighted Benjamini-Hochberg, which controls the proportion of the selected cost that is wasted.

    With equal costs it is the ordinary Benjamini-Hochberg procedure.
    """
    order = np.argsort(p_values)
    cutoffs = alpha * np.cumsum(cost[order]) / (cost.sum() or 1)
    passing = p_values[order][p_values[order] <= cutoffs]
    return p_values <= (passing[-1] if len(passing) else -1)


def two_stage_bh(p_values: Floats, alpha: float) -> Bools:
    """Select by Benjamini, Krieger and Yekutieli's adaptive procedure, whose first stage estimates the true nulls."""
    level, equal_costs = alpha / (1 + alpha), np.ones(len(p_values))
    first_stage = weighted_bh(p_values, level, equal_costs)
    if first_stage.all():
        return first_stage
    return weighted_bh(p_values, level * len(first_stage) / np.sum(~first_stage), equal_costs)


def sun_cai(lfdr: Floats, alpha: float) -> Bools:
    """Select by Sun and Cai's rule: as many tests as possible, with a mean local FDR of at most alpha."""
    return knapsack(1 - lfdr, lfdr - alpha)


def bcds(lfdr: Floats, alpha: float, profit: Floats, cost: Floats) -> Bools:
    """Select the tests that maximise expected true discoveries, weighted by profit (Basu, Cai, Das and Sun).

    A test's value is its profit times its chance of being a real gain, however large the gain. Its weight in the
    knapsack is how much of the false-discovery budget it uses.
    """
    return knapsack(profit * (1 - lfdr), cost * (lfdr - alpha))
