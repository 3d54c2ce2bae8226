"""The results of the planning commands: `aa` (A/A tests on random splits) and `power` (power analysis)."""

from liftsift.results import Check
from liftsift.results.versioned_files import Record


class AaRow(Record):
    """One row for each metric, variant and estimator: how it behaved over many random splits.

    `false_positive_rate` comes from the splits with no effect. The later fields are about the lift, which is injected
    if one was asked for.
    """

    metric: str
    variant: str
    estimator: str
    headline: bool
    tests: int
    """The number of splits that could be tested."""
    false_positive_rate: float | None
    intervals: int
    """The number of splits that gave a confidence interval."""
    coverage: float | None
    """The proportion of those confidence intervals that contain the true lift."""
    bias: float | None
    """The mean estimated lift minus the true lift. `bias_se` is its standard error."""
    bias_se: float | None
    power: float | None
    variance_removed: float | None
    """The variance reduction, as a proportion of the unadjusted variance."""
    reason: str | None


class PowerRow(Record):
    """One row for each metric and estimator: its minimum detectable effect (MDE), and the sample size for the lift."""

    metric: str
    estimator: str
    headline: bool
    comparisons: int
    """The number of comparisons that share this metric's significance level."""
    units: int
    mean: float | None
    detectable_lift: float | None = None
    """The relative MDE with this many `units`. `detectable_effect` is the absolute MDE."""
    detectable_effect: float | None = None
    units_needed: int | None = None
    days_needed: int | None = None
    fixed_horizon_days: int | None = None
    """If the plan is for an always-valid test: the days that would do if the experiment were set to `end` then."""
    role: str = "primary"
    margin: float | None = None
    """For a non-inferiority test, the margin. The units and days are then for ruling it out with no true change."""
    lift: float | None = None
    """The lift that the units and days are for. In a one-sided test it has the sign of an improvement."""
    reason: str | None = None


class Plan(Record):
    """The fields that the results of an A/A test and of a power analysis have in common."""

    format_version: int = 1
    experiment: str
    units: int
    shares: dict[str, float]
    """The planned allocation: each variant's proportion of the units."""
    lift: float
    """The lift that an A/A test injects, or that a power analysis aims to detect."""
    alpha: float
    checks: list[Check]


class AaTest(Plan):
    """The results of an A/A test: how often readouts of random splits find an effect that is not there."""

    splits: int
    seed: int
    method: str
    any_false_discovery: float
    """The proportion of splits with no effect in which a readout finds anything."""
    false_discoveries: dict[str, float]
    """The same proportion for each FDR family."""
    estimators: list[AaRow]


class PowerAnalysis(Plan):
    """The results of a power analysis: what each metric can detect, and how many units and days it needs."""

    power: float
    side: str
    always_valid: bool
    """Whether the plan is for an always-valid test, which needs more units than a fixed-horizon one."""
    group_sequential: bool = False
    comparisons: int
    estimators: list[PowerRow]
