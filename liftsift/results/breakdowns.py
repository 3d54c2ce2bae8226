"""The tables that show a metric in parts, or over more units than its headline."""

from liftsift.results.versioned_files import Record


class Compared(Record):
    """A variant against control, with intervals that hold for this row alone."""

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


class FunnelStep(Compared):
    """The means are shares of all units. The rates are of those that took the step before, and are not tested."""

    step: int
    description: str
    rate_control: float | None = None
    rate_treatment: float | None = None


class DaySinceExposure(Compared):
    day: int


class Split(Compared):
    level: str
    q_value: float | None = None
    e_value: float | None = None
    significant: bool = False


class Overall(Compared):
    """The headline effect, spread over all exposed units, of which a share `activated`."""

    activated: float | None = None
