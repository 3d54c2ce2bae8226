"""A portfolio's tests, wherever they came from."""

from dataclasses import dataclass, field

import pandas as pd

from liftsift.results import Input
from liftsift.results.portfolio import ShippedTotal
from liftsift.spec.portfolio import PortfolioSpec
from liftsift.tasks.validate.findings import Finding


@dataclass(frozen=True)
class Entries:
    """`arms` has a row for each arm against its control, with the columns of a `Candidate` from `test` to `se`.

    It adds `profit`, `cost`, `direction` (−1 where lower is better) and a `reason` for an arm that cannot ship. One
    that has a reason and still a `log_lift` informs the prior. `findings` are what the source's own checks measured.
    """

    spec: PortfolioSpec
    arms: pd.DataFrame
    findings: list[Finding]
    inputs: list[Input]
    shipped: list[ShippedTotal] = field(default_factory=list)
