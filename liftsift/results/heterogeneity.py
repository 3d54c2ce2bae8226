"""The tables on heterogeneous effects (who was affected), and the Bayesian posteriors.

Where a row has `sd`, `low` and `high`, they are a posterior's standard deviation and credible interval.
"""

from typing import Literal

from liftsift.results.versioned_files import Record

PosteriorMethod = Literal["closed_form", "bootstrap", "refit"]


class Subgroup(Record):
    """One row for each metric, variant and level of a segment: its effect, and whether that differs from the overall
    one.
    """

    metric: str
    variant: str
    segment: str
    level: str
    estimator: str
    n_control: int
    n_treatment: int
    mean_control: float | None = None
    effect: float | None = None
    se: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    lift: float | None = None
    lift_low: float | None = None
    lift_high: float | None = None
    test: str | None = None
    scale: Literal["absolute", "relative"]
    deviation: float | None = None
    """The subgroup's effect minus the overall effect, or on the relative `scale` the same for lifts."""
    deviation_se: float | None = None
    p_value: float | None = None
    """This, `q_value` and `e_value` test the deviation, not the effect itself."""
    q_value: float | None = None
    e_value: float | None = None
    lift_p_value: float | None = None
    """The uncorrected test of the lift's deviation, which tells a stronger response from a higher baseline."""
    heterogeneous: bool = False
    """Whether the deviation is significant after the multiple-testing correction."""
    reason: str | None = None


class Factor(Record):
    """One row for each metric, variant and factor: whether the effect changes with it, with the other factors held
    fixed.
    """

    metric: str
    variant: str
    factor: str
    selected: bool = False
    method: str | None = None
    p_value: float | None = None
    """From a Wald test, whichever `method` selects the factors."""
    statistic: float | None = None
    """The knockoff filter's statistic W."""
    reason: str | None = None


class Slope(Record):
    """One row for each term of a factor: the posterior of how the effect changes with it, with the other terms held
    fixed.
    """

    metric: str
    variant: str
    factor: str
    term: str
    slope: float
    sd: float


class Posterior(Record):
    """One row for each headline estimate: the posterior distribution of its effect."""

    metric: str
    variant: str
    estimator: str
    method: PosteriorMethod
    mean: float
    sd: float
    low: float
    high: float
    chance_to_beat: float
    """The probability that the variant is better than control."""
    expected_loss: float
    """The expected shortfall against control, counting any gain as zero."""


class ForestInfo(Record):
    """One row for each metric and variant with Bayesian forests: their size, and their average effect."""

    metric: str
    variant: str
    units: int
    """The units that the forests were fitted on, out of `all_units` in the variant and control."""
    all_units: int
    trees: int
    effect: float | None = None
    sd: float | None = None
    low: float | None = None
    high: float | None = None
    reason: str | None = None


class TreeNode(Record):
    """One row for each node of the tree that splits units by their effect. Node n has the children 2n and 2n + 1.

    The counts and effects are honest: they come from units that were not used to choose the splits.
    """

    metric: str
    variant: str
    node: int
    rule: str | None
    """The condition that leads from the parent to this node."""
    units: int
    effect: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    factor: str | None = None
    """The factor that this node splits on, or None for a leaf."""
    probability: float | None = None
    """The proportion of the forest that splits on that factor by this depth."""
    p_value: float | None = None
    """From the test of whether the two children's effects differ. `confirmed` is its outcome."""
    confirmed: bool | None = None


class SplitProbability(Record):
    """One row for each factor and depth: the probability that a tree splits on the factor by that depth."""

    metric: str
    variant: str
    factor: str
    depth: int
    probability: float


class GroupEffect(Record):
    """One row for each level of a factor: the posterior of its units' average effect, from the per-arm forests."""

    metric: str
    variant: str
    factor: str
    level: str
    units: int
    effect: float
    sd: float
    low: float
    high: float
