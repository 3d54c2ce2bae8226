"""The Python API for planning an experiment: A/A tests and power analysis."""

from collections.abc import Mapping
from datetime import date, datetime
from typing import Any

import pandas as pd

from liftsift.flows.planning_stages import run_aa_test, run_power_analysis
from liftsift.results.aa_and_power import AaTest, PowerAnalysis
from liftsift.spec import SpecSource, load_spec
from liftsift.tasks.publish.report.aa_and_power_text import aa_text, power_text
from liftsift.tasks.publish.report.terminal import plain_text


class Planning:
    """The result of an A/A test or a power analysis. Get one from `aa` or `power`, rather than constructing it.

    Printing it shows the same summary as the command of that name.

    Attributes:
        estimators: The error rates or sample sizes of each metric and estimator.
        checks: The data-quality checks.
    """

    def __init__(self, results: AaTest | PowerAnalysis) -> None:
        self._results = results

    @property
    def estimators(self) -> pd.DataFrame:
        """One row per metric and estimator and, for an A/A test, per variant.

        From `aa`, the columns include `false_positive_rate`, `coverage` (of the confidence intervals), `bias` and
        `power`. From `power`, they include `detectable_lift` (the minimum detectable effect, as a lift),
        `units_needed` and `days_needed`. `headline` marks the estimator that a verdict would use.
        """
        return pd.DataFrame(self.to_dict()["estimators"])

    @property
    def checks(self) -> pd.DataFrame:
        """One row per data-quality check, with its `name`, `status` (pass, warn or fail), `count` and `message`."""
        return pd.DataFrame(self.to_dict()["checks"])

    def to_dict(self) -> dict[str, Any]:
        """Return the whole result as JSON-compatible data.

        Returns:
            The document that `liftsift aa --json` or `liftsift power --json` prints.

        Example:
            >>> import pandas as pd
            >>> import liftsift
            >>> users = pd.DataFrame({"minutes": [n % 17 for n in range(1000)]})
            >>> spec = {"units": {}, "metrics": {"minutes": {"column": "minutes"}}}
            >>> document = liftsift.power(spec, data={"units": users}).to_dict()
            >>> document["units"], document["lift"], document["power"]
            (1000, 0.05, 0.8)
        """
        return self._results.model_dump(mode="json")

    def __repr__(self) -> str:
        return plain_text(aa_text(self._results) if isinstance(self._results, AaTest) else power_text(self._results))


def aa(
    spec: SpecSource,
    *,
    data: Mapping[str, object] | None = None,
    as_of: str | date | datetime | None = None,
    splits: int = 1000,
    lift: float = 0.0,
    seed: int | None = None,
) -> Planning:
    """Run simulated A/A tests: split the units at random many times, and measure each estimator's error rates.

    The data needs no variant column, so data from before the experiment will do. Nothing is published.

    Args:
        spec: The path of a YAML spec, or the spec as a mapping.
        data: Tables in memory that replace the spec's paths, as for `analyze`.
        as_of: Ignore rows after this time. A date includes the whole of that day. The default is now.
        splits: How many random splits to test, from 2 to 100,000.
        lift: A lift to inject by scaling the treated units' values, such as 0.05 for 5%, to measure power too. It
            must be above -1 and at most 1.
        seed: The random seed of the splits. The default is the spec's `seed`.

    Returns:
        A `Planning`, whose `estimators` table has each false positive rate, confidence interval coverage, bias and
        power.

    Raises:
        InputError: The spec, a data source or an argument cannot be used, or the spec has `totals` in place of a row
            for each unit.
        LiftsiftError: A source cannot be read for now, such as a locked file, or the temporary folder is full.

    Example:
        >>> import pandas as pd
        >>> import liftsift
        >>> users = pd.DataFrame({"minutes": [n % 17 for n in range(1000)]})
        >>> spec = {"units": {}, "metrics": {"minutes": {"column": "minutes"}}}
        >>> result = liftsift.aa(spec, data={"units": users}, splits=400, seed=0)
        >>> result.estimators[["metric", "false_positive_rate", "coverage"]].round(2)
            metric  false_positive_rate  coverage
        0  minutes                 0.04      0.96
    """
    loaded_spec = load_spec(spec, planning=True)
    return Planning(run_aa_test(loaded_spec, as_of, frames=data, splits=splits, lift=lift, seed=seed))


def power(
    spec: SpecSource,
    *,
    data: Mapping[str, object] | None = None,
    as_of: str | date | datetime | None = None,
    lift: float = 0.05,
    power: float = 0.8,
    units_per_day: float | None = None,
) -> Planning:
    """Run a power analysis: find the minimum detectable effect (MDE), and the sample size and days that a lift needs.

    The data needs no variant column, so data from before the experiment will do. Nothing is published.

    Args:
        spec: The path of a YAML spec, or the spec as a mapping.
        data: Tables in memory that replace the spec's paths, as for `analyze`.
        as_of: Ignore rows after this time. A date includes the whole of that day. The default is now.
        lift: The lift to plan for, such as 0.05 for 5%. It must be above -1, at most 1, and not zero.
        power: The probability of detecting that lift if it is real. It must be at least 0.5 and below 1.
        units_per_day: How many new units enter the experiment each day. The default is the rate in the data, if the
            data has times.

    Returns:
        A `Planning`, whose `estimators` table has the `detectable_lift` at the data's sample size, and the
        `units_needed` and `days_needed` to detect `lift`.

    Raises:
        InputError: The spec, a data source or an argument cannot be used.
        LiftsiftError: A source cannot be read for now, such as a locked file, or the temporary folder is full.

    Example:
        >>> import pandas as pd
        >>> import liftsift
        >>> users = pd.DataFrame({"minutes": [n % 17 for n in range(1000)]})
        >>> spec = {"units": {}, "metrics": {"minutes": {"column": "minutes"}}}
        >>> result = liftsift.power(spec, data={"units": users}, lift=0.05, units_per_day=500)
        >>> result.estimators[["metric", "detectable_lift", "units_needed", "days_needed"]].round(2)
            metric  detectable_lift  units_needed  days_needed
        0  minutes             0.12          4966           10
    """
    loaded_spec = load_spec(spec, planning=True)
    return Planning(
        run_power_analysis(loaded_spec, as_of, frames=data, lift=lift, power=power, units_per_day=units_per_day)
    )
