"""The results on who was affected, and the posteriors."""

from typing import Literal

from liftsift.results.versioned_files import Record

PosteriorMethod = Literal["closed_form", "bootstrap", "refit"]


class Subgroup(Record):
    """`deviation` is the subgroup's effect or lift, as `scale` says, less the overall one.

    `lift_p_value` tests the lift's deviation on either scale, uncorrected, to tell a higher baseline from a stronger
    response.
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
    deviation_se: float | None = None
    p_value: float | None = None
    q_value: float | None = None
    e_value: float | None = None
    lift_p_value: float | None = None
    heterogeneous: bool = False
    reason: str | None = None


class Factor(Record):
    """`p_value` is Wald's, whichever `method` selects. `statistic` is the knockoff filter's W."""

    metric: str
    variant: str
    factor: str
    selected: bool = False
    method: str | None = None
    p_value: float | None = None
    statistic: float | None = None
    reason: str | None = None


class Slope(Record):
    """The posterior of the change in the effect with one term of a factor, the other terms held fixed."""

    metric: str
    variant: str
    factor: str
    term: str
    slope: float
    sd: float


class Posterior(Record):
    """Of the headline effect. `expected_loss` is the mean shortfall against control, counting a gain as none."""

    metric: str
    variant: str
    estimator: str
    method: PosteriorMethod
    mean: float
    sd: float
    low: float
    high: float
    chance_to_beat: float
    expected_loss: float


class ForestInfo(Record):
    """The forests were fitted on `units` of the `all_units` in the two variants. The effect is their average."""

    metric: str
    variant: str
    units: int
    all_units: int
    trees: int
    effect: float | None = None
    sd: float | None = None
    low: float | None = None
    high: float | None = None
    reason: str | None = None


class TreeNode(Record):
    """Node n has the children 2n and 2n + 1. Counts and effects are from units that did not choose the splits.

    `rule` leads here from the parent. A node that splits has its `factor`, the forest's `probability` of splitting on
    that factor by this depth, and a test of whether its children's effects differ.
    """

    metric: str
    variant: str
    node: int
    rule: str | None
    units: int
    effect: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    factor: str | None = None
    probability: float | None = None
    p_value: float | None = None
    confirmed: bool | None = None


class SplitProbability(Record):
    metric: str
    variant: str
    factor: str
    depth: int
    probability: float


class GroupEffect(Record):
    """The per-arm forests' posterior of the average effect among the units at one level of a factor."""

    metric: str
    variant: str
    factor: str
    level: str
    units: int
    effect: float
    sd: float
    low: float
    high: float
