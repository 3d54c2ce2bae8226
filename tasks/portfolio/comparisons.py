"""A portfolio's comparisons of each arm with its control, in one form whatever their source."""

from dataclasses import dataclass, field

import pandas as pd

from liftsift.results import Input
from liftsift.results.portfolio import ShippedTotal
from liftsift.spec.portfolio import PortfolioSpec
from liftsift.tasks.validate.findings import Finding


@dataclass(frozen=True)
class Comparisons:
    """The input to the ranking.

    `arms` has a row for each treatment arm, with the columns of a `Candidate` from `test` to `se`, and these:

    - `profit` and `cost`
    - `direction`: −1 where lower is better, and otherwise 1
    - `reason`: why the arm cannot ship, if it cannot. If it has a `log_lift`, it is still used to fit the prior.
    """

    spec: PortfolioSpec
    arms: pd.DataFrame
    findings: list[Finding]
    """What the checks on the source measured."""
    inputs: list[Input]
    has_cost: bool
    """Whether the costs are the user's, and not the default of 1."""
    shipped: list[ShippedTotal] = field(default_factory=list)
