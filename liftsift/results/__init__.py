"""The results of a readout, as stored in results.json. Each list in `Results` is also a Parquet table.

In every table, an effect is the absolute difference from control, and a lift is the relative one: 0.05 is 5%. Pairs
such as `ci_low` and `ci_high`, or `lift_low` and `lift_high`, are the ends of a confidence interval.
"""

import datetime as dt
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from liftsift.results.breakdowns import DaySinceExposure, FunnelStep, Overall, Pairwise, Split
from liftsift.results.heterogeneity import (
    Factor,
    ForestInfo,
    GroupEffect,
    Posterior,
    Slope,
    SplitProbability,
    Subgroup,
    TreeNode,
)
from liftsift.results.interactions import Interaction
from liftsift.results.versioned_files import Record, read_stored
from liftsift.spec.metrics import Better, Role

FORMAT_VERSION = 1
RESULTS_FILE = "results.json"
MAX_SHORT_UNIT_LENGTH = 8

Status = Literal["pass", "warn", "fail"]
Verdict = Literal["ship", "do_not_ship", "keep_running", "inconclusive", "invalid"]
Rank = Literal["best", "contender", "beaten"]


class Input(Record):
    """One row for each source that was read."""

    source: str
    path: str | None
    files: int
    rows: int
    fingerprint: str
    """A hash of the files or rows that were read, which changes when the data does."""
    rows_kept: int | None = None
    """For a unit table or totals with a `where`, the rows that are left after it."""


class Variant(Record):
    """One row for each variant, control first, with its size. `clusters` is None unless clusters were randomised."""

    variant: str
    units: int
    clusters: int | None


class MetricInfo(Record):
    """One row for each metric, saying how it is defined and displayed."""

    metric: str
    role: Role
    better: Better
    margin: float | None
    """The non-inferiority margin: the relative worsening that a guardrail or a primary metric tolerates."""
    definition: str
    """What the metric measures, in words."""
    proportion: bool
    """Whether every value is 0 or 1, so that the mean is a rate."""
    cap: float | None
    """The value at which the metric was capped (winsorized). `capped_units` counts the units beyond it."""
    capped_units: int | None
    label: str | None = None
    unit: str | None = None
    """The unit of measurement, such as "EUR" or "ms"."""
    per: str | None = None
    """What a randomised unit is called, such as "user", if the metric is an amount for each one."""

    @property
    def title(self) -> str:
        return self.label or self.metric

    @property
    def short_unit(self) -> str | None:
        """The unit of measurement if it is short enough to repeat in every cell of a table, and otherwise None."""
        return self.unit if len(self.unit or "") <= MAX_SHORT_UNIT_LENGTH else None


class Check(Record):
    """One row for each data-quality check that applies. A failed check makes the readout invalid."""

    name: str
    status: Status
    count: int
    """How many rows, units or other things the check counted. docs/checks.md says which, for each check."""
    message: str


class Effect(Record):
    """One row for each metric, treatment variant and estimator: the comparison with control.

    The fields from `q_value` to `fcr_lift_high`, apart from `e_value`, are set only on headline rows.
    """

    metric: str
    variant: str
    estimator: str
    """Such as "plain" (unadjusted), "adjusted" (CUPED), "weighted" (variance-weighted) or "stratified"."""
    headline: bool
    """Whether this is the estimate that the verdict uses."""
    n_control: int
    n_treatment: int
    mean_control: float | None = None
    mean_treatment: float | None = None
    """The two means are this estimator's, so `effect` is their difference."""
    effect: float | None = None
    se: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    lift: float | None = None
    lift_se: float | None = None
    lift_low: float | None = None
    lift_high: float | None = None
    test: str | None = None
    """The name of the statistical test that gave `p_value`."""
    p_value: float | None = None
    harm_p_value: float | None = None
    """For a guardrail, the one-sided p-value of its own test for harm."""
    q_value: float | None = None
    """The Benjamini-Hochberg adjusted p-value, within the comparison's FDR family."""
    e_value: float | None = None
    """In an interim analysis, the evidence from the sequential test, which makes peeking safe."""
    significant: bool | None = None
    """Whether the change is significant after the multiple-testing correction."""
    worsened: bool | None = None
    """Whether the metric moved significantly in its worse direction."""
    fcr_ci_low: float | None = None
    """The `fcr_` confidence intervals are adjusted for selection, to control the false coverage rate (FCR)."""
    fcr_ci_high: float | None = None
    fcr_lift_low: float | None = None
    fcr_lift_high: float | None = None
    reason: str | None = None
    """Why some of the values could not be estimated, if any could not."""
    sequential_p_value: float | None = None
    """The two-sided p-value of the sequential test, if one is used. Unlike `p_value`, it allows for peeking."""


class TrendPoint(Record):
    """One row for each metric, variant and day: the headline estimate from all data up to the end of `date`."""

    date: dt.date
    metric: str
    variant: str
    n_control: int
    n_treatment: int
    effect: float | None
    ci_low: float | None
    ci_high: float | None
    lift: float | None
    lift_low: float | None
    lift_high: float | None
    mean_control: float | None = None
    mean_treatment: float | None = None


class Bin(Record):
    """One histogram bin of a metric in one variant: `share` is the proportion of values from `low` up to `high`.

    None is an open end. Zeros may have a bin of their own.
    """

    metric: str
    variant: str
    low: float | None
    high: float | None
    share: float


class Outlook(Record):
    """One row for each undecided primary metric: the further units and days needed to detect `lift` with 80% power."""

    metric: str
    lift: float
    more_units: int
    more_days: int | None
    days_left: int | None = None
    """The days until `end`, at an interim analysis. With fewer than `more_days`, the experiment ends too soon."""
    non_inferiority: bool = False
    """Whether the aim is to rule out `lift`, the metric's margin, when there is no true change."""


class DailyCount(Record):
    """One row for each day, variant and metric on events: the number of events that day."""

    date: dt.date
    metric: str | None
    """None for the rows that count the units, or clusters, that entered the experiment."""
    variant: str
    count: int
    flagged: bool
    """Whether the `tracking` check found a drop or a surge on this day."""


class Sensitivity(Record):
    """One row for each metric, variant and estimator: how much precision it gains over the unadjusted estimate."""

    metric: str
    variant: str
    estimator: str
    variance_removed: float
    """The variance reduction, as a proportion of the unadjusted variance."""
    worth_units: int
    """The extra units that the unadjusted estimate would need to be as precise."""
    worth_days: float | None
    """The extra days of enrolment that those units would take."""
    signal_to_noise: float
    """The size of the effect divided by its standard error."""
    percent_bias: float | None = None
    """For the variance-weighted estimate, how far it falls short of the unweighted one, in percent."""
    disagreement_p: float | None = None
    """For the variance-weighted estimate, the p-value of its difference from the unweighted one."""


class WeightingInfo(Record):
    """One row for each variance-weighted metric: how it was weighted, and whether that is recommended."""

    metric: str
    model: str | None
    """The model that predicts each unit's variance from the pre-period."""
    weights: str
    """"strata" for one weight for each stratum, or "unit" for one for each unit."""
    scale: str
    """Whether the effect is assumed to be the same in all units on the "relative" or the "absolute" scale."""
    quantiles: int | None
    """The number of groups into which units are split by their predicted variance."""
    strata: int | None
    cv: float | None
    """The coefficient of variation of the units' variances. Weighting gains more when it is larger."""
    backtest_days: int | None
    recommended: bool
    why: str


class VarianceModel(Record):
    """One row for each metric and candidate model of the units' variances, with its R² and mean squared error."""

    metric: str
    model: str
    r2: float
    mse: float
    cv: float
    """The coefficient of variation of the variances."""


class BacktestPoint(Record):
    """One row for each metric, variance model and number of quantiles that was tried on pre-period data."""

    metric: str
    model: str | None
    """None for the baseline, which is CUPED with no weights."""
    quantiles: int | None
    variance_removed: float
    percent_bias: float
    chosen: bool
    """Whether the readout uses this model and number of quantiles."""


class Testing(Record):
    """How the comparisons were corrected for multiple testing."""

    method: str
    """The correction in the first FDR family, which holds the primary metrics if there are any."""
    family: str = "all"
    """"role" if primary and secondary metrics are corrected separately, or "all" if every metric is corrected together.
    """
    sequential: str | None = None
    """"always_valid" or "group", if the tests are sequential."""
    side: str
    gamma: float | None
    """dBH's tuning parameter in the first family."""
    pruned: bool
    """Whether dBH needed its randomised pruning step in any family."""
    correlation: list[list[float | None]]
    """Of the z-values in the table `family`, in its order. From totals it is None between different metrics."""


class Hypothesis(Record):
    """One row for each tested comparison: whether it is significant with no correction, by BH and by dBH.

    All three are given whichever method the spec uses. They are None if the tests are sequential.
    """

    metric: str
    variant: str
    family: str | None = "all"
    """The FDR family in which it is corrected, or None for a guardrail that is tested alone."""
    z: float
    uncorrected: bool | None
    bh: bool | None
    dbh: bool | None


class Decision(Record):
    """One row for each treatment variant: its verdict, and the reason in words."""

    variant: str
    verdict: Verdict
    why: str
    withheld: str | None = None
    """The verdict that the numbers give, if a data-quality warning or `min_duration` holds it back."""
    rank: Rank | None = None
    """Its standing among two or more treatments on the first primary metric, unless the data is in doubt."""
    futile: bool = False
    """At an interim analysis, whether a verdict to ship has become unlikely. It is advice, and changes no verdict."""


class Results(Record):
    """Everything that one readout found. docs/results.md describes each table."""

    format_version: int = FORMAT_VERSION
    experiment: str
    description: str | None
    as_of: dt.datetime
    look: Literal["interim", "final"]
    """Whether this is an interim analysis, with sequential tests, or the final one."""
    control: str
    alpha: float
    decisions: list[Decision]
    checks: list[Check]
    effects: list[Effect]
    pairwise: list[Pairwise] = Field(default_factory=list)
    subgroups: list[Subgroup]
    factors: list[Factor]
    slopes: list[Slope]
    posteriors: list[Posterior]
    forests: list[ForestInfo]
    tree: list[TreeNode]
    split_probabilities: list[SplitProbability]
    group_effects: list[GroupEffect]
    variants: list[Variant]
    metrics: list[MetricInfo]
    trend: list[TrendPoint]
    phases: int = 1
    """The number of ramp phases within which effects are estimated."""
    daily: list[DailyCount] = Field(default_factory=list)
    funnel_steps: list[FunnelStep] = Field(default_factory=list)
    days_since_exposure: list[DaySinceExposure] = Field(default_factory=list)
    splits: list[Split] = Field(default_factory=list)
    overall: list[Overall] = Field(default_factory=list)
    distributions: list[Bin] = Field(default_factory=list)
    outlook: list[Outlook] = Field(default_factory=list)
    interactions: list[Interaction] = Field(default_factory=list)
    testing: Testing
    family: list[Hypothesis]
    sensitivity: list[Sensitivity]
    weighting: list[WeightingInfo]
    variance_models: list[VarianceModel]
    backtest: list[BacktestPoint]
    spec: dict[str, Any]
    """The spec with its defaults filled in, and no secrets."""
    inputs: list[Input]
    seed: int
    package_version: str

    @property
    def valid(self) -> bool:
        return is_valid(self.checks)

    @property
    def is_sequential(self) -> bool:
        return self.look == "interim" or self.testing.sequential is not None

    @property
    def withheld_variants(self) -> set[str]:
        """The variants whose results must not be shown as good or bad."""
        return {decision.variant for decision in self.decisions if decision.withheld or not self.valid}

    def to_json(self) -> str:
        return self.model_dump_json(indent=2)


def build_warning_check(name: str, warnings: list[str], otherwise: str) -> Check:
    """Return a check that warns with each distinct warning as a sentence, or passes with a message if there is none."""
    distinct = list(dict.fromkeys(warnings))
    return Check(
        name=name, status="warn" if warnings else "pass", count=len(distinct), message=" ".join(distinct) or otherwise
    )


def is_valid(checks: list[Check]) -> bool:
    """Return whether no check failed. Warnings leave a readout valid."""
    return all(check.status != "fail" for check in checks)


def read_results(path: Path) -> Results:
    """Open a stored results document, given the file or its run's folder."""
    file = path / RESULTS_FILE if path.is_dir() else path
    return read_stored(Results, file, "a results document", FORMAT_VERSION)
