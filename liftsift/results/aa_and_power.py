"""The documents of `aa` and `power`."""

from liftsift.results import Check
from liftsift.results.versioned_files import Record


class AaRow(Record):
    """`false_positive_rate` is from the splits with no effect. The rest is about the lift, injected if there is one."""

    metric: str
    variant: str
    estimator: str
    headline: bool
    tests: int
    false_positive_rate: float | None
    intervals: int
    coverage: float | None
    bias: float | None
    bias_se: float | None
    power: float | None
    variance_removed: float | None
    reason: str | None


class PowerRow(Record):
    """`comparisons` share this metric's level."""

    metric: str
    estimator: str
    headline: bool
    comparisons: int
    units: int
    mean: float | None
    detectable_lift: float | None = None
    detectable_effect: float | None = None
    units_needed: int | None = None
    days_needed: int | None = None
    reason: str | None = None


class Plan(Record):
    format_version: int = 1
    experiment: str
    units: int
    shares: dict[str, float]
    lift: float
    alpha: float
    checks: list[Check]


class AaTest(Plan):
    """Of the splits with no effect, the share in which a readout finds anything: at all, and in each family."""

    splits: int
    seed: int
    method: str
    any_false_discovery: float
    false_discoveries: dict[str, float]
    estimators: list[AaRow]


class PowerAnalysis(Plan):
    power: float
    side: str
    always_valid: bool
    comparisons: int
    estimators: list[PowerRow]
