"""The tables of further comparisons: by funnel step, day or category, between treatments, or over all exposed units."""

from liftsift.results.versioned_files import Record


class BreakdownRow(Record):
    """The fields of every breakdown row: a variant against control, with confidence intervals that are not corrected
    for other rows.
    """

    metric: str
    variant: str
    n_control: int
    n_treatment: int
    mean_control: float | None = None
    mean_treatment: float | None = None
    effect: float | None = None
    se: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    lift: float | None = None
    lift_low: float | None = None
    lift_high: float | None = None
    p_value: float | None = None
    reason: str | None = None


class FunnelStep(BreakdownRow):
    """One row for each step of a funnel, counted from 1. The means are the proportions of all units that reach the
    step.
    """

    step: int
    description: str
    rate_control: float | None = None
    rate_treatment: float | None = None
    """The two rates are conversion from the previous step. They are descriptive, and are not tested."""


class DaySinceExposure(BreakdownRow):
    """One row for each day since a unit's exposure, counted from 0, which shows whether an effect fades or grows."""

    day: int


class Split(BreakdownRow):
    """One row for each `level` of a metric's `by` column: the metric on only the events with that value."""

    level: str
    q_value: float | None = None
    e_value: float | None = None
    significant: bool = False


class Overall(BreakdownRow):
    """For a triggered analysis, the headline effect diluted over all exposed units."""

    activated: float | None = None
    """The proportion of exposed units that activated."""


class Pairwise(BreakdownRow):
    """One row for each primary metric and ordered pair of treatments. The one it is `against` takes control's place."""

    against: str
    estimator: str
    test: str | None = None
    sequential_p_value: float | None = None
