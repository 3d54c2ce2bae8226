"""The results document: what a readout found, as stored in results.json."""

import datetime as dt
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from liftsift.results.breakdowns import DaySinceExposure, FunnelStep, Overall, Split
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
from liftsift.results.versioned_files import Record, read_stored
from liftsift.spec.metrics import Better, Role

FORMAT_VERSION = 1
RESULTS_FILE = "results.json"
LONGEST_SHORT_UNIT = 8

Status = Literal["pass", "warn", "fail"]
Verdict = Literal["ship", "do_not_ship", "keep_running", "inconclusive", "invalid"]


class Input(Record):
    source: str
    path: str | None
    files: int
    rows: int
    fingerprint: str


class Variant(Record):
    variant: str
    units: int
    clusters: int | None


class MetricInfo(Record):
    """`per` is what a unit is called, for a metric that is an amount for each."""

    metric: str
    role: Role
    better: Better
    margin: float | None
    definition: str
    proportion: bool
    cap: float | None
    capped_units: int | None
    label: str | None = None
    unit: str | None = None
    per: str | None = None

    @property
    def title(self) -> str:
        return self.label or self.metric

    @property
    def short_unit(self) -> str | None:
        """A long one fits a sentence, but not each cell of a table."""
        return self.unit if len(self.unit or "") <= LONGEST_SHORT_UNIT else None


class Check(Record):
    name: str
    status: Status
    count: int
    message: str


class Effect(Record):
    metric: str
    variant: str
    estimator: str
    headline: bool
    n_control: int
    n_treatment: int
    mean_control: float | None = None
    mean_treatment: float | None = None
    effect: float | None = None
    se: float | None = None
    ci_low: float | None = None
    ci_high: float | None = None
    lift: float | None = None
    lift_se: float | None = None
    lift_low: float | None = None
    lift_high: float | None = None
    test: str | None = None
    p_value: float | None = None
    harm_p_value: float | None = None
    q_value: float | None = None
    e_value: float | None = None
    significant: bool | None = None
    worsened: bool | None = None
    fcr_ci_low: float | None = None
    fcr_ci_high: float | None = None
    fcr_lift_low: float | None = None
    fcr_lift_high: float | None = None
    reason: str | None = None


class TrendPoint(Record):
    """The headline estimate from the data through the end of `date`."""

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
    """The `share` of a variant's values from `low` up to `high`. None is an open end. Zeros may have their own."""

    metric: str
    variant: str
    low: float | None
    high: float | None
    share: float


class Outlook(Record):
    """What it would take, beyond the data so far, to find this `lift` in an undecided metric with 80% power."""

    metric: str
    lift: float
    more_units: int
    more_days: int | None


class DailyCount(Record):
    """A metric's own events, or with no `metric` the units or clusters that entered. A check may have `flagged` it."""

    date: dt.date
    metric: str | None
    variant: str
    count: int
    flagged: bool


class Sensitivity(Record):
    """What an estimator gains over `plain`. The last two fields compare `weighted` with itself unweighted."""

    metric: str
    variant: str
    estimator: str
    variance_removed: float
    worth_units: int
    worth_days: float | None
    signal_to_noise: float
    percent_bias: float | None = None
    disagreement_p: float | None = None


class WeightingInfo(Record):
    metric: str
    model: str | None
    weights: str
    scale: str
    quantiles: int | None
    strata: int | None
    cv: float | None
    backtest_days: int | None
    recommended: bool
    why: str


class VarianceModel(Record):
    metric: str
    model: str
    r2: float
    mse: float
    cv: float


class BacktestPoint(Record):
    """A `model` of None is the adjusted estimator with no weights."""

    metric: str
    model: str | None
    quantiles: int | None
    variance_removed: float
    percent_bias: float
    chosen: bool


class Testing(Record):
    """`correlation` is of the z-values of the table `family`, in its order. Totals leave that of two metrics unknown.

    `method` is that of the first family, which has any primary metrics.
    """

    method: str
    family: str = "all"
    side: str
    gamma: float | None
    pruned: bool
    correlation: list[list[float | None]]


class Hypothesis(Record):
    """What three methods find at a final look, whichever the spec uses. With no `family` it is tested alone."""

    metric: str
    variant: str
    family: str | None = "all"
    z: float
    uncorrected: bool | None
    bh: bool | None
    dbh: bool | None


class Decision(Record):
    """`withheld` is the verdict that the numbers would give, where a doubt or `min_duration` holds it back."""

    variant: str
    verdict: Verdict
    why: str
    withheld: str | None = None


class Results(Record):
    format_version: int = FORMAT_VERSION
    experiment: str
    description: str | None
    as_of: dt.datetime
    look: Literal["interim", "final"]
    control: str
    alpha: float
    decisions: list[Decision]
    checks: list[Check]
    effects: list[Effect]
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
    daily: list[DailyCount] = Field(default_factory=list)
    funnel_steps: list[FunnelStep] = Field(default_factory=list)
    days_since_exposure: list[DaySinceExposure] = Field(default_factory=list)
    splits: list[Split] = Field(default_factory=list)
    overall: list[Overall] = Field(default_factory=list)
    distributions: list[Bin] = Field(default_factory=list)
    outlook: list[Outlook] = Field(default_factory=list)
    testing: Testing
    family: list[Hypothesis]
    sensitivity: list[Sensitivity]
    weighting: list[WeightingInfo]
    variance_models: list[VarianceModel]
    backtest: list[BacktestPoint]
    spec: dict[str, Any]
    inputs: list[Input]
    seed: int
    package_version: str

    @property
    def valid(self) -> bool:
        return is_valid(self.checks)

    def to_json(self) -> str:
        return self.model_dump_json(indent=2)


def doubting(name: str, doubts: list[str], otherwise: str) -> Check:
    """A check that warns of each doubt, or passes if there is none."""
    distinct = list(dict.fromkeys(doubts))
    return Check(
        name=name, status="warn" if doubts else "pass", count=len(distinct), message=" ".join(distinct) or otherwise
    )


def is_valid(checks: list[Check]) -> bool:
    return all(check.status != "fail" for check in checks)


def read_results(path: Path) -> Results:
    """Open a stored results document, given the file or its run's folder."""
    file = path / RESULTS_FILE if path.is_dir() else path
    return read_stored(Results, file, "a results document", FORMAT_VERSION)
