"""The Python API for analysing one experiment."""

import os
from collections.abc import Callable, Mapping
from datetime import date, datetime
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from liftsift.errors import InputError
from liftsift.fast_startup import postpone_full_collections
from liftsift.flows.stages import compute_readout
from liftsift.results import Results, read_results
from liftsift.results.stored_forests import FittedForest, read_forests
from liftsift.spec import SpecSource, load_spec
from liftsift.tasks.explore import predict_unit_effects
from liftsift.tasks.publish import report_fragment, report_page
from liftsift.tasks.publish.report.terminal import as_text
from liftsift.tasks.publish.store.export_tables import as_frame


class Readout:
    """The results of one experiment. Get one from `analyze` or `read_readout`, rather than constructing it.

    Printing it shows the scorecard, and a notebook shows it as the report. Each table is a new DataFrame, whose columns
    docs/results.md lists. A table that does not apply is empty. A value that could not be estimated is missing, and its
    row has a `reason`. Effects are absolute differences, and lifts are relative ones: 0.05 is 5%.

    Attributes:
        valid: Whether no check failed.
        decisions: The verdict on each variant.
        effects: Each metric's effect and lift, with confidence intervals and p-values.
        pairwise: The comparisons of the treatments with one another.
        interactions: The interactions with other experiments, in a readout that `liftsift run DIR` published.
        checks: The data-quality checks.
        variants, metrics: The sample sizes, and the metrics' definitions.
        trend, daily, days_since_exposure: Effects and counts over time.
        funnel_steps, splits, overall, distributions: Breakdowns of the metrics.
        outlook: How much more data an undecided test needs.
        family, correlation: The false discovery rate (FDR) correction.
        sensitivity, weighting, variance_models, backtest: Variance reduction.
        subgroups, factors, slopes: Heterogeneous treatment effects.
        posteriors: Bayesian estimates.
        forests, tree, split_probabilities, group_effects: Tree-based models of heterogeneous effects.
    """

    def __init__(self, results: Results, forests: Callable[[], list[FittedForest]] = list) -> None:
        self._results = results
        self._load_forests = forests

    @property
    def valid(self) -> bool:
        """False if any check failed. The numbers are then only for diagnosing the problem."""
        return self._results.valid

    @property
    def decisions(self) -> pd.DataFrame:
        """One row per treatment variant, with its `verdict` and `why`.

        A verdict is ship, do_not_ship, keep_running, inconclusive or invalid. `withheld` is the verdict that the
        numbers would give, if a data-quality warning or the spec's `min_duration` holds it back. `rank` is best,
        contender or beaten among several treatments, and `futile` says that a running variant is unlikely to ship.
        """
        return self._get_table("decisions")

    @property
    def effects(self) -> pd.DataFrame:
        """One row per metric, variant and estimator: the `effect` and `lift`, confidence intervals and `p_value`.

        The rows with `headline` set are the estimates that the scorecard and the verdict use.
        """
        return self._get_table("effects")

    @property
    def pairwise(self) -> pd.DataFrame:
        """One row per primary metric and ordered pair of treatments: the effect of `variant` against `against`."""
        return self._get_table("pairwise")

    @property
    def interactions(self) -> pd.DataFrame:
        """One row per overlapping experiment, primary metric and pair of treatments: the four cells and their test."""
        return self._get_table("interactions")

    @property
    def checks(self) -> pd.DataFrame:
        """One row per data-quality check, with its `name`, `status` (pass, warn or fail), `count` and `message`."""
        return self._get_table("checks")

    @property
    def trend(self) -> pd.DataFrame:
        """One row per metric, variant and `date`: the cumulative headline estimate. Empty if the data has no times."""
        return self._get_table("trend")

    @property
    def daily(self) -> pd.DataFrame:
        """One row per `date`, variant and metric: the `count` of its events or, with no `metric`, of new units."""
        return self._get_table("daily")

    @property
    def funnel_steps(self) -> pd.DataFrame:
        """One row per funnel metric, variant and `step`: the effect on the proportion of all units that reach it."""
        return self._get_table("funnel_steps")

    @property
    def days_since_exposure(self) -> pd.DataFrame:
        """One row per metric, variant and `day` since each unit's exposure: the effect on that day alone."""
        return self._get_table("days_since_exposure")

    @property
    def splits(self) -> pd.DataFrame:
        """One row per metric, variant and `level` of the metric's `by` column: the effect within that level."""
        return self._get_table("splits")

    @property
    def overall(self) -> pd.DataFrame:
        """With an `activation` (triggered analysis): each headline effect, diluted over all exposed units."""
        return self._get_table("overall")

    @property
    def distributions(self) -> pd.DataFrame:
        """Histograms, with one row per metric, variant and bin: the proportion of values from `low` to `high`."""
        return self._get_table("distributions")

    @property
    def outlook(self) -> pd.DataFrame:
        """One row per undecided primary metric: the `more_units` and `more_days` to detect `lift` with 80% power."""
        return self._get_table("outlook")

    @property
    def variants(self) -> pd.DataFrame:
        """One row per variant, control first, with its numbers of `units` and `clusters`."""
        return self._get_table("variants")

    @property
    def metrics(self) -> pd.DataFrame:
        """One row per metric: its `definition`, `role`, non-inferiority `margin` and any `cap` (winsorization)."""
        return self._get_table("metrics")

    @property
    def family(self) -> pd.DataFrame:
        """One row per tested comparison, with its FDR `family` and z-value.

        `uncorrected`, `bh` and `dbh` say whether it is significant with no correction, with Benjamini-Hochberg, and
        with dependence-adjusted Benjamini-Hochberg.
        """
        return self._get_table("family")

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlation matrix of the z-values in `family`, labelled by metric and variant."""
        labels = pd.MultiIndex.from_frame(self.family[["metric", "variant"]])
        return pd.DataFrame(self._results.testing.correlation, labels, labels, dtype=float)

    @property
    def sensitivity(self) -> pd.DataFrame:
        """One row per metric, variant and estimator: its variance reduction against the unadjusted (`plain`) one."""
        return self._get_table("sensitivity")

    @property
    def weighting(self) -> pd.DataFrame:
        """One row per metric: how the variance-weighted estimator is set up, and whether it is `recommended`."""
        return self._get_table("weighting")

    @property
    def variance_models(self) -> pd.DataFrame:
        """One row per metric and candidate model of each unit's variance, with its fit (`r2` and `mse`)."""
        return self._get_table("variance_models")

    @property
    def backtest(self) -> pd.DataFrame:
        """One row per weighting scheme tried on pre-period data: its variance reduction and bias, and if `chosen`."""
        return self._get_table("backtest")

    @property
    def subgroups(self) -> pd.DataFrame:
        """One row per metric, variant and segment level: its effect, and whether that differs from the overall one."""
        return self._get_table("subgroups")

    @property
    def factors(self) -> pd.DataFrame:
        """One row per metric, variant and factor: whether it is `selected` as explaining differences in the effect."""
        return self._get_table("factors")

    @property
    def slopes(self) -> pd.DataFrame:
        """One row per regression term of each factor: how the effect changes with it, the other terms held fixed."""
        return self._get_table("slopes")

    @property
    def posteriors(self) -> pd.DataFrame:
        """One row per headline effect: its credible interval, `chance_to_beat` control, and `expected_loss`."""
        return self._get_table("posteriors")

    @property
    def forests(self) -> pd.DataFrame:
        """One row per metric and variant with a `forest`: the units that it was fitted on, and its average effect."""
        return self._get_table("forests")

    @property
    def tree(self) -> pd.DataFrame:
        """One row per node of each transformed-outcome tree, which splits units into groups with different effects."""
        return self._get_table("tree")

    @property
    def split_probabilities(self) -> pd.DataFrame:
        """One row per factor and `depth`: the posterior probability that the tree splits on it by that depth."""
        return self._get_table("split_probabilities")

    @property
    def group_effects(self) -> pd.DataFrame:
        """One row per level of each factor: the forests' average effect there, with a credible interval."""
        return self._get_table("group_effects")

    def unit_effects(self, data: object) -> pd.DataFrame:
        """Predict the treatment effect of individual units from the readout's forests.

        Args:
            data: A pandas, Polars or Arrow table, or a path, with a column for each of the spec's `factors`. Its units
                need not have been in the experiment.

        Returns:
            One row per input `row` (numbered from 0), metric and variant, with the posterior mean `effect`, its `sd`,
            and `chance_positive`, the probability that the effect is above zero.

        Raises:
            InputError: The readout has no fitted forest, or `data` cannot be read or lacks a factor's column.

        Example:
            >>> import numpy as np
            >>> import pandas as pd
            >>> import liftsift
            >>> rng = np.random.default_rng(0)
            >>> users = pd.DataFrame({"arm": ["old", "new"] * 1000, "device": rng.choice(["phone", "laptop"], 2000)})
            >>> users["minutes"] = rng.normal(10, 1, 2000) + 2 * ((users.arm == "new") & (users.device == "phone"))
            >>> spec = {
            ...     "units": {"variant": "arm"},
            ...     "control": "old",
            ...     "factors": ["device"],
            ...     "metrics": {"minutes": {"column": "minutes", "forest": True}},
            ... }
            >>> readout = liftsift.analyze(spec, data={"units": users})
            >>> predictions = readout.unit_effects(pd.DataFrame({"device": ["phone", "laptop"]}))
            >>> [round(effect) for effect in predictions["effect"]]
            [2, 0]
        """
        if not any(forest.reason is None for forest in self._results.forests):
            raise InputError(
                "This readout has no forest to predict from. In the spec, list some `factors` and give a metric "
                "`forest: true`."
            )
        predictions: pd.DataFrame = predict_unit_effects(self._load_forests(), data).to_pandas()
        return predictions

    def to_dict(self) -> dict[str, Any]:
        """Return the whole readout as JSON-compatible data.

        Returns:
            The document that a published run stores as results.json.

        Example:
            >>> import pandas as pd
            >>> import liftsift
            >>> users = pd.DataFrame({"arm": ["old", "new"] * 500, "minutes": [n % 17 + n % 2 for n in range(1000)]})
            >>> spec = {"units": {"variant": "arm"}, "control": "old", "metrics": {"minutes": {"column": "minutes"}}}
            >>> document = liftsift.analyze(spec, data={"units": users}).to_dict()
            >>> document["look"], document["decisions"][0]["verdict"]
            ('final', 'ship')
        """
        return self._results.model_dump(mode="json")

    def to_html(self) -> str:
        """Render the readout's report.

        Returns:
            A complete HTML page that needs no other file and no network.

        Example:
            >>> import pandas as pd
            >>> import liftsift
            >>> users = pd.DataFrame({"arm": ["old", "new"] * 500, "minutes": [n % 17 + n % 2 for n in range(1000)]})
            >>> spec = {"units": {"variant": "arm"}, "control": "old", "metrics": {"minutes": {"column": "minutes"}}}
            >>> page = liftsift.analyze(spec, data={"units": users}).to_html()
            >>> page.splitlines()[0], "minutes" in page
            ('<!doctype html>', True)
        """
        return report_page(self._results)

    def __repr__(self) -> str:
        return as_text(self._results)

    def _repr_html_(self) -> str:
        """Return the report as an HTML fragment, which is how a notebook displays this object."""
        return report_fragment(self._results)

    def _get_table(self, name: str) -> pd.DataFrame:
        return as_frame(self._results, name)


def analyze(
    spec: SpecSource,
    *,
    data: Mapping[str, object] | None = None,
    as_of: str | date | datetime | None = None,
    memory_limit: str | None = None,
) -> Readout:
    """Analyse an experiment, without starting a server, publishing a report or sending alerts.

    Args:
        spec: The path of a YAML spec, or the spec as a mapping.
        data: pandas, Polars or Arrow tables that replace the `path` of the spec's sources, by source name: "units",
            "totals", "identities", or a key of `events` or `attributes`.
        as_of: Ignore rows after this time. A date includes the whole of that day. The default is now.
        memory_limit: Spill to disk beyond about this much memory, such as "2GB". It must be at least 1GB.

    Returns:
        The readout. Data that fails a check, such as a sample ratio mismatch (SRM) against the spec's `allocation`,
        gives a readout whose `valid` is False.

    Raises:
        InputError: The spec, a data source or an argument cannot be used.
        LiftsiftError: A source cannot be read for now, such as a locked file, or the temporary folder is full.

    Example:
        >>> import pandas as pd
        >>> import liftsift
        >>> users = pd.DataFrame({"arm": ["old", "new"] * 500, "minutes": [n % 17 + n % 2 for n in range(1000)]})
        >>> spec = {"units": {"variant": "arm"}, "control": "old", "metrics": {"minutes": {"column": "minutes"}}}
        >>> readout = liftsift.analyze(spec, data={"units": users})
        >>> readout.effects[["metric", "variant", "lift", "lift_low", "lift_high", "significant"]].round(2)
            metric variant  lift  lift_low  lift_high  significant
        0  minutes     new  0.13      0.05       0.21         True
        >>> readout.decisions["verdict"].tolist()
        ['ship']
    """
    with postpone_full_collections():
        readout = compute_readout(load_spec(spec), as_of, frames=data, memory_limit=memory_limit)
    return Readout(readout.results, readout.forests.copy)


def read_readout(path: str | os.PathLike[str]) -> Readout:
    """Open a readout that `liftsift run` or `readout_flow` published.

    Args:
        path: The run's folder, such as readouts/NAME/RUN, or its results.json.

    Returns:
        The readout as it was published.

    Raises:
        InputError: The file cannot be read, is not a results document, or was written in a newer format than this
            version of liftsift knows.

    Example:
        >>> import json
        >>> from pathlib import Path
        >>> import pandas as pd
        >>> import liftsift
        >>> users = pd.DataFrame({"arm": ["old", "new"] * 500, "minutes": [n % 17 + n % 2 for n in range(1000)]})
        >>> spec = {"units": {"variant": "arm"}, "control": "old", "metrics": {"minutes": {"column": "minutes"}}}
        >>> _ = Path("results.json").write_text(json.dumps(liftsift.analyze(spec, data={"units": users}).to_dict()))
        >>> liftsift.read_readout("results.json").decisions[["variant", "verdict"]]
          variant verdict
        0     new    ship
    """
    absolute_path = Path(path).expanduser().absolute()
    run_folder = absolute_path if absolute_path.is_dir() else absolute_path.parent
    return Readout(read_results(absolute_path), partial(read_forests, run_folder))
