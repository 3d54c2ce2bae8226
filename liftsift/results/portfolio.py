"""The results of a portfolio, which says which of many tests to ship, as stored in portfolio.json.

The method is that of Basu and Berman, "Ranking by Lifts".
"""

import datetime as dt
from pathlib import Path
from typing import Any, Literal

from pydantic import ConfigDict, Field
from pydantic.dataclasses import dataclass

from liftsift.results import Check, Input, is_valid
from liftsift.results.versioned_files import Record, read_stored

FORMAT_VERSION = 1
PORTFOLIO_FILE = "portfolio.json"


# A dataclass, because a portfolio may have a million of these, and a Record takes several times the memory.
@dataclass(frozen=True, slots=True, config=ConfigDict(allow_inf_nan=False))
class Candidate:
    """One row for each treatment arm of each test: its comparison with the test's control, and whether to ship it."""

    order: int | None
    """The arm's rank among those that are selected, from 1."""
    selected: bool
    test: str
    arm: str
    label: str | None
    control: str
    n_control: int
    n_treatment: int
    mean_control: float | None
    mean_treatment: float | None
    lift: float | None
    log_lift: float | None
    se: float | None
    """The standard error of `log_lift`."""
    p_value: float | None
    """One-sided, for a gain."""
    expected_lift: float | None
    """The shrinkage estimate of the lift: its posterior mean."""
    lfdr: float | None
    """The local false discovery rate: the posterior probability that the true gain is zero or less."""
    profit: float | None
    cost: float | None
    value: float | None
    """The expected profit, `profit` times `expected_lift`, which the selection maximises."""
    weight: float | None
    """What the arm uses of the false-discovery budget: `cost` times (`lfdr` minus alpha)."""
    quadrant: int | None
    """Which of the four combinations of the signs of `value` and `weight` the arm has, numbered as in the paper."""
    uncorrected: bool
    """This and the next three fields say whether each alternative method would ship the arm."""
    adaptive_bh: bool
    sun_cai: bool | None
    bcds: bool | None
    reason: str | None
    """Why the arm is not ranked or is held back, if it is."""


class Outlook(Record):
    """What one selection method ships at one level of `alpha`. The expected values are None without a fitted prior."""

    method: Literal["rbl", "bh", "uncorrected", "adaptive_bh", "sun_cai", "bcds"]
    alpha: float
    shipped: int
    cost: float
    expected_profit: float | None
    expected_wasted_cost: float | None
    """The cost that is expected to go on changes that gain nothing."""
    expected_net_profit: float | None = None
    """None if no `cost` is given. `cost` is then the number of arms that ship."""
    lift_per_rejection: float | None = None
    """The mean observed lift of what ships, where a fall counts as a gain if lower is better."""


class Summary(Outlook):
    """The outcome of the portfolio's own method, with the number of `tests` and how many of them could be `ranked`."""

    tests: int
    ranked: int


class PriorPoint(Record):
    """One normal component of the fitted prior on true gains. `mean` and `sd` are in standard errors."""

    mean: float
    sd: float
    weight: float
    typical_lift: float
    """The mean as a lift, in the test with the median standard error."""


class ShippedTotal(Record):
    """One row for each metric: the compound lift of the shipped changes, by recorded decision or else by verdict."""

    metric: str
    experiments: int
    """The experiments that could have added to the total. `shipped` counts those that do."""
    shipped: int
    unmeasured: int
    """The shipped changes that have no lift to add."""
    naive_lift: float
    """The compound of the observed lifts, which picking winners inflates."""
    lift: float
    """The total after the winner's-curse correction. `lift_low` and `lift_high` are its 95% confidence interval."""
    lift_low: float
    lift_high: float
    primary: bool = False
    """Whether the metric is primary in any of the shipped experiments."""
    decided: int = 0
    """How many of the `shipped` changes have a recorded decision."""
    holdout: str | None = None
    """The holdout experiment that measured `holdout_lift`, the lift of all shipped changes together."""
    holdout_lift: float | None = None
    holdout_lift_low: float | None = None
    holdout_lift_high: float | None = None


class PortfolioResults(Record):
    """Everything that one portfolio run found. docs/portfolio.md describes each table."""

    format_version: int = FORMAT_VERSION
    name: str
    as_of: dt.datetime
    summary: Summary
    checks: list[Check]
    ranking: list[Candidate]
    tradeoff: list[Outlook]
    """What would ship at other levels of `alpha`."""
    methods: list[Outlook]
    """What each alternative method would ship."""
    prior: list[PriorPoint]
    shipped: list[ShippedTotal] = Field(default_factory=list)
    spec: dict[str, Any]
    inputs: list[Input]
    package_version: str

    @property
    def valid(self) -> bool:
        return is_valid(self.checks)


def read_portfolio_results(path: Path) -> PortfolioResults:
    """Open a stored portfolio, given the file or its run's folder."""
    file = path / PORTFOLIO_FILE if path.is_dir() else path
    return read_stored(PortfolioResults, file, "a portfolio", FORMAT_VERSION)
