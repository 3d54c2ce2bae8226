"""The documents of `aa` and `power`."""

from liftsift.records import Record
from liftsift.results import Check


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
    metric: str
    estimator: str
    headline: bool
    units: int
    mean: float | None
    detectable_lift: float | None = None
    detectable_effect: float | None = None
    units_needed: int | None = None
    days_needed: int | None = None
    reason: str | None


class Plan(Record):
    format_version: int = 1
    experiment: str
    units: int
    shares: dict[str, float]
    lift: float
    alpha: float
    checks: list[Check]


class AaTest(Plan):
    splits: int
    seed: int
    any_false_discovery: float
    estimators: list[AaRow]


class PowerAnalysis(Plan):
    power: float
    side: str
    comparisons: int
    estimators: list[PowerRow]
