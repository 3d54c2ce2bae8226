"""`aa` and `power` in a notebook or a script."""

from collections.abc import Mapping
from datetime import date, datetime
from typing import Any

import pandas as pd

from liftsift.flows.planning_stages import aa_test, power_analysis
from liftsift.results.aa_and_power import AaTest, PowerAnalysis
from liftsift.spec import SpecSource, load_spec
from liftsift.tasks.publish.report.aa_and_power_text import aa_text, power_text
from liftsift.tasks.publish.report.terminal import plain_text


class Planning:
    """What `aa` or `power` found."""

    def __init__(self, plan: AaTest | PowerAnalysis) -> None:
        self._plan = plan

    @property
    def estimators(self) -> pd.DataFrame:
        """One row per metric and estimator, and for `aa` per variant."""
        return pd.DataFrame(self.to_dict()["estimators"])

    @property
    def checks(self) -> pd.DataFrame:
        return pd.DataFrame(self.to_dict()["checks"])

    def to_dict(self) -> dict[str, Any]:
        """What the command prints with --json."""
        return self._plan.model_dump(mode="json")

    def __repr__(self) -> str:
        return plain_text(aa_text(self._plan) if isinstance(self._plan, AaTest) else power_text(self._plan))


def aa(
    spec: SpecSource,
    *,
    data: Mapping[str, object] | None = None,
    as_of: str | date | datetime | None = None,
    splits: int = 1000,
    lift: float = 0.0,
    seed: int | None = None,
) -> Planning:
    """Split the spec's units at random many times, and measure each estimator's error rates.

    A `lift` is injected by scaling the treated units' values. The data needs no variants.
    """
    return Planning(aa_test(load_spec(spec, planning=True), as_of, frames=data, splits=splits, lift=lift, seed=seed))


def power(
    spec: SpecSource,
    *,
    data: Mapping[str, object] | None = None,
    as_of: str | date | datetime | None = None,
    lift: float = 0.05,
    power: float = 0.8,
    units_per_day: float | None = None,
) -> Planning:
    """For each estimator, the lift that the data can detect, and the units and days that `lift` needs."""
    loaded = load_spec(spec, planning=True)
    return Planning(power_analysis(loaded, as_of, frames=data, lift=lift, power=power, units_per_day=units_per_day))
