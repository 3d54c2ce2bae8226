"""A readout in a notebook or a script."""

import os
from collections.abc import Callable, Mapping
from datetime import date, datetime
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from liftsift.errors import InputError
from liftsift.flows.stages import compute
from liftsift.results import Results, read_results
from liftsift.results.stored_forests import FittedForest, read_forests
from liftsift.spec import SpecSource, load_spec
from liftsift.tasks.explore import predict
from liftsift.tasks.publish import report_fragment, report_page
from liftsift.tasks.publish.report.terminal import as_text
from liftsift.tasks.publish.store.result_tables import as_frame


class Readout:
    """What an experiment showed. Get one from `analyze` or `read_readout`.

    Each table is a new DataFrame, in which what could not be estimated is a missing value with a `reason`.
    """

    def __init__(self, results: Results, forests: Callable[[], list[FittedForest]] = list) -> None:
        self._results, self._forests = results, forests

    @property
    def valid(self) -> bool:
        """False if any check failed. The numbers are then for diagnosis only."""
        return self._results.valid

    @property
    def decisions(self) -> pd.DataFrame:
        """The verdict on each variant, and why."""
        return self._frame("decisions")

    @property
    def effects(self) -> pd.DataFrame:
        """One row per metric, variant and estimator. Rows with `headline` set make up the scorecard."""
        return self._frame("effects")

    @property
    def checks(self) -> pd.DataFrame:
        return self._frame("checks")

    @property
    def trend(self) -> pd.DataFrame:
        """Each headline estimate from the data through each day. Empty where the data has no times."""
        return self._frame("trend")

    @property
    def daily(self) -> pd.DataFrame:
        """Each variant's new units, and each metric's events, by day."""
        return self._frame("daily")

    @property
    def funnel_steps(self) -> pd.DataFrame:
        """The share of all units that took each step of each funnel."""
        return self._frame("funnel_steps")

    @property
    def days_since_exposure(self) -> pd.DataFrame:
        """The effect on each day's own value, counted from each unit's exposure."""
        return self._frame("days_since_exposure")

    @property
    def splits(self) -> pd.DataFrame:
        """The effect in each level of the column that a metric is split `by`."""
        return self._frame("splits")

    @property
    def overall(self) -> pd.DataFrame:
        """With an `activation`: each headline effect, spread over all exposed units."""
        return self._frame("overall")

    @property
    def distributions(self) -> pd.DataFrame:
        """Each variant's histogram of each metric's values."""
        return self._frame("distributions")

    @property
    def outlook(self) -> pd.DataFrame:
        """For an undecided test: how many more units and days a worthwhile lift would need."""
        return self._frame("outlook")

    @property
    def variants(self) -> pd.DataFrame:
        return self._frame("variants")

    @property
    def metrics(self) -> pd.DataFrame:
        return self._frame("metrics")

    @property
    def family(self) -> pd.DataFrame:
        """Each tested comparison's z-value, and whether uncorrected tests, BH and dBH find it."""
        return self._frame("family")

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlation of the family's z-values, labelled by metric and variant."""
        labels = pd.MultiIndex.from_frame(self.family[["metric", "variant"]])
        return pd.DataFrame(self._results.testing.correlation, labels, labels, dtype=float)

    @property
    def sensitivity(self) -> pd.DataFrame:
        """What each estimator gains over `plain`."""
        return self._frame("sensitivity")

    @property
    def weighting(self) -> pd.DataFrame:
        """How each metric is weighted, and whether that is recommended."""
        return self._frame("weighting")

    @property
    def variance_models(self) -> pd.DataFrame:
        return self._frame("variance_models")

    @property
    def backtest(self) -> pd.DataFrame:
        return self._frame("backtest")

    @property
    def subgroups(self) -> pd.DataFrame:
        """Each level of each segment, and whether its effect differs from the overall one."""
        return self._frame("subgroups")

    @property
    def factors(self) -> pd.DataFrame:
        """Each factor, and whether it is selected as a driver of differences in effect."""
        return self._frame("factors")

    @property
    def slopes(self) -> pd.DataFrame:
        """How the effect changes with each term of each factor."""
        return self._frame("slopes")

    @property
    def posteriors(self) -> pd.DataFrame:
        """Each headline effect's posterior, with its chance to beat control and its expected loss."""
        return self._frame("posteriors")

    @property
    def forests(self) -> pd.DataFrame:
        """What each forest was fitted on, and its average effect."""
        return self._frame("forests")

    @property
    def tree(self) -> pd.DataFrame:
        """The nodes of each transformed-outcome tree."""
        return self._frame("tree")

    @property
    def split_probabilities(self) -> pd.DataFrame:
        """The posterior probability that the tree splits on a factor by a depth."""
        return self._frame("split_probabilities")

    @property
    def group_effects(self) -> pd.DataFrame:
        """The forests' average effect at each level of each factor."""
        return self._frame("group_effects")

    def unit_effects(self, data: object) -> pd.DataFrame:
        """Predict from the forests, for any units: a table or a path with the factors' columns.

        Gives the posterior `effect`, its `sd` and its `chance_positive`, for each `row` (from 0), metric and variant.
        """
        if not any(each.reason is None for each in self._results.forests):
            raise InputError("This readout has no forest. Give a metric `forest: true`, and the spec some `factors`.")
        frame: pd.DataFrame = predict(self._forests(), data).to_pandas()
        return frame

    def to_dict(self) -> dict[str, Any]:
        """The results document, as results.json holds it."""
        return self._results.model_dump(mode="json")

    def to_html(self) -> str:
        """The report, as a page that needs no other file."""
        return report_page(self._results)

    def __repr__(self) -> str:
        return as_text(self._results)

    def _repr_html_(self) -> str:
        return report_fragment(self._results)

    def _frame(self, name: str) -> pd.DataFrame:
        return as_frame(self._results, name)


def analyze(
    spec: SpecSource,
    *,
    data: Mapping[str, object] | None = None,
    as_of: str | date | datetime | None = None,
    memory_limit: str | None = None,
) -> Readout:
    """Compute a readout without starting a server, publishing or sending anything.

    `spec` is a path or a mapping. `data` maps source names ("units", "totals", or a key of `events`) to pandas,
    Polars or Arrow tables, which take the place of `path`. `as_of` ignores later rows; a date means through the end of
    that day. Beyond about `memory_limit`, such as "2GB", work spills to disk.

    Raises InputError if the spec or a source cannot be used. Data that fails validation gives a readout that is not
    `valid`.
    """
    computed = compute(load_spec(spec), as_of, frames=data, memory_limit=memory_limit)
    return Readout(computed.results, computed.forests.copy)


def read_readout(path: str | os.PathLike[str]) -> Readout:
    """Open a published run, given its folder or its results.json."""
    given = Path(path).expanduser().absolute()
    return Readout(read_results(given), partial(read_forests, given if given.is_dir() else given.parent))
