"""The portfolio document: which of many tests to ship, as stored in portfolio.json."""

import datetime as dt
from pathlib import Path
from typing import Any, Literal

from pydantic import ConfigDict, Field
from pydantic.dataclasses import dataclass

from liftsift.results import Check, Input, is_valid
from liftsift.results.versioned_files import Record, read_stored

FORMAT_VERSION = 1
PORTFOLIO_FILE = "portfolio.json"


# A portfolio may have a million of these, and a model would take several times the memory.
@dataclass(frozen=True, slots=True, config=ConfigDict(allow_inf_nan=False))
class Candidate:
    """One arm against its test's control. `order` counts those that are selected, from 1."""

    order: int | None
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
    p_value: float | None
    expected_lift: float | None
    lfdr: float | None
    profit: float | None
    cost: float | None
    value: float | None
    weight: float | None
    quadrant: int | None
    uncorrected: bool
    adaptive_bh: bool
    sun_cai: bool | None
    bcds: bool | None
    reason: str | None


class Outlook(Record):
    """What a method ships at a level. The expectations need a fitted prior.

    `lift_per_rejection` is the mean observed lift of what ships, where a fall counts as a gain if lower is better.
    """

    method: Literal["rbl", "bh", "uncorrected", "adaptive_bh", "sun_cai", "bcds"]
    alpha: float
    shipped: int
    cost: float
    expected_profit: float | None
    expected_wasted_cost: float | None
    expected_net_profit: float | None = None
    lift_per_rejection: float | None = None


class Summary(Outlook):
    tests: int
    ranked: int


class PriorPoint(Record):
    """One normal part of the prior, in standard errors of gain. `typical_lift` is its mean in the median test."""

    mean: float
    sd: float
    weight: float
    typical_lift: float


class ShippedTotal(Record):
    """The compound lift of the changes that readouts say to ship, corrected for picking them, with a 95% interval.

    Of the `experiments` that could have added to it, some `shipped`. The `unmeasured` shipped with no lift to add.
    """

    metric: str
    experiments: int
    shipped: int
    unmeasured: int
    naive_lift: float
    lift: float
    lift_low: float
    lift_high: float


class PortfolioResults(Record):
    format_version: int = FORMAT_VERSION
    name: str
    as_of: dt.datetime
    summary: Summary
    checks: list[Check]
    ranking: list[Candidate]
    tradeoff: list[Outlook]
    methods: list[Outlook]
    prior: list[PriorPoint]
    shipped: list[ShippedTotal] = Field(default_factory=list)
    spec: dict[str, Any]
    inputs: list[Input]
    package_version: str

    @property
    def valid(self) -> bool:
        return is_valid(self.checks)


def read_portfolio_results(path: Path) -> PortfolioResults:
    file = path / PORTFOLIO_FILE if path.is_dir() else path
    return read_stored(PortfolioResults, file, "a portfolio", FORMAT_VERSION)
