"""The model of a whole spec, `Spec`, and of its sections on multiple testing, safeguards and Spark."""

from collections.abc import Iterable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator, model_validator

from liftsift.spec.alerts import Alerts
from liftsift.spec.expectations.expectation import Expectation
from liftsift.spec.heterogeneity import Heterogeneity
from liftsift.spec.metrics import EstimatorName, Metric, Step
from liftsift.spec.parsing.field_types import Cron, DateOrTime, Duration, Proportion, Section, Text, Texts, Zone
from liftsift.spec.phases_and_exclusions import MAX_PHASES, Allocation, Period, Phase
from liftsift.spec.sources.table_roles import AttributeSource, EventSource, IdentitySource, Source, UnitSource
from liftsift.spec.sources.totals_table import TOTALS, TotalsSource
from liftsift.spec.sources.urls_and_secrets import Address, Options

UNITS = "units"


class Fdr(Section):
    """How to correct for testing many metrics and variants at once: false discovery rate (FDR) control."""

    family: Literal["role", "all"] = "role"
    """Which comparisons are corrected together. `role` corrects primary and secondary metrics separately, and
    guardrails not at all. `all` corrects all of them together.
    """
    method: Literal["dbh", "dby", "bh", "adaptive_bh", "by", "holm", "bonferroni", "none"] = "dbh"
    """The multiple-testing correction at the final analysis. The default is dependence-adjusted Benjamini-Hochberg."""
    alpha: Proportion = Field(0.05, gt=0, le=0.5)
    """The false discovery rate to allow. Confidence intervals have coverage 1 − alpha."""
    side: Literal["two", "one"] = "two"
    """Two-sided or one-sided tests. A one-sided test looks for a change in the metric's `better` direction."""
    correlation: Literal["exact", "control", "buckets"] = "exact"
    """How to estimate the correlation between metrics: from all units (`exact`), from the control alone, or from random
    buckets of units. The last two are faster for very many metrics.
    """


class Safeguards(Section):
    """Changes to the textbook methods, each applied only where those methods fail. Switch one off to compare."""

    skew: bool | Literal["pooled"] = True
    """For a skewed metric in variants of unequal size, use the saddlepoint test where it applies, and otherwise add the
    pooled standard error to Welch's test. `pooled` always does the latter, which has less power.
    """
    exact_tests: bool = True
    """Use Fisher's exact test for rare events. Without it, they get no test."""
    extreme_covariates: bool = True
    """Where a few units dominate a CUPED covariate, fit the extreme part of their values with one slope for all
    variants.
    """
    small_strata: bool = True
    """Where a variance-weighted estimate has many small strata, widen its standard error to allow for their estimated
    weights and slopes.
    """
    guardrail_test: bool = True
    """Give each guardrail its own one-sided test for harm."""


class Spark(Section):
    """How to connect to Spark. Without `master` or `remote`, this process's session or Spark's default is used."""

    master: Address | None = None
    """A Spark master URL, such as spark://host:7077, yarn or local[4]."""
    remote: Address | None = None
    """A Spark Connect address, such as sc://host:15002. ${NAME} stands for an environment variable."""
    config: Options = Field(default_factory=dict, repr=False)
    """Spark configuration properties. ${NAME} stands for an environment variable."""


class Spec(Section):
    """An experiment: its data sources, its design and its metrics."""

    name: Text = "experiment"
    """The experiment's name. The default is the name of the spec file."""
    description: Text | None = None
    """A few sentences to show at the top of the report."""
    owner: Text | None = None
    """The person or team that answers for the experiment."""
    hypothesis: Text | None = None
    """What the experiment is expected to show, and why."""
    tags: Texts = Field(default_factory=list)
    """Labels by which to search the index, and to limit a portfolio's totals."""
    holdout: bool = False
    """Whether this is a long-term holdout, which measures all shipped changes together. It is never ranked or added to
    their total.
    """
    include: Texts = Field(default_factory=list, exclude=True)
    """Files of shared definitions, with any key but `name`. Later files and the spec override them key by key."""
    totals: TotalsSource | None = None
    """A pre-aggregated table to use instead of `units`, with one row per variant, or per variant and day."""
    # In a spec with `totals`, this is that same source, because its variants and times are read like a unit table's.
    units: UnitSource = Field(default_factory=lambda fields: fields.get(TOTALS) or UnitSource())
    events: dict[Text, EventSource] = Field(default_factory=dict)
    """Event logs (fact tables), by name."""
    attributes: dict[Text, AttributeSource] = Field(default_factory=dict)
    """Tables of unit attributes, by name. Their columns can be used like columns of the unit table."""
    identities: IdentitySource | None = None
    """A table that links units to other ids that event logs use for them, such as device ids."""
    activation: Step | None = None
    """For a triggered analysis: a unit counts from its first such event at or after exposure. Units with no such event
    are left out.
    """
    control: Text = ""
    """The variant that the others are compared with. Required, except for `liftsift aa` and `liftsift power`."""
    allocation: Allocation | None = None
    """The planned traffic split, as a weight for each variant. With it, a sample ratio mismatch (SRM) makes the readout
    invalid.
    """
    phases: list[Phase] | None = Field(None, min_length=1, max_length=MAX_PHASES)
    """The phases of a ramp, in order, each with its traffic split. Sample ratio mismatch is checked, and effects are
    estimated, within each phase.
    """
    start: DateOrTime | None = None
    """When the experiment started. Earlier exposures are left out."""
    end: DateOrTime | None = None
    """When the experiment ends. Later exposures and events are left out. A date includes that whole day."""
    entry_end: DateOrTime | None = None
    """The last day on which units enter the experiment. Their events still count until `end`."""
    exclude: list[Period] | None = Field(None, max_length=1000)
    """Periods whose events are left out for every variant, such as a tracking outage."""
    min_duration: Duration | None = None
    """The minimum run time before a verdict can be `ship`. It counts from `start`, or else from the day of the first
    exposure.
    """
    timezone: Zone = "UTC"
    """The time zone in which days begin and end."""
    pre_period: Duration | None = None
    """How many days before each unit's exposure to use for CUPED covariates and variance models, such as 28d."""
    look_back: Duration | None = None
    """How far before `start` variance models look for earlier events. The default is 1.5 times `pre_period`."""
    metrics: dict[Text, Metric] = Field(default_factory=dict, max_length=1000)
    """The metrics, by name."""
    compare_estimators: Literal["all", "primary"] = "all"
    """Which metrics also get a variance-weighted estimate and its backtest without asking for one. `primary` is several
    times as fast with many secondary metrics, and changes no verdict.
    """
    expectations: list[Expectation] = Field(default_factory=list)
    """Your own data checks, as expectations or suites of Great Expectations."""
    accept: Texts = Field(default_factory=list)
    """The names of checks whose warnings you accept, so that they do not withhold a verdict."""
    fdr: Fdr = Field(default_factory=Fdr)
    safeguards: Safeguards = Field(default_factory=Safeguards)
    sequential: Literal["always_valid", "group"] = "always_valid"
    """The sequential test. `always_valid` allows any number of interim analyses. `group` spends one error budget on a
    daily analysis from `start` to `end`, so it decides sooner, and has a little less power at the end.
    """
    planned_units: int = Field(20_000, gt=0)
    """The expected final number of units. Sequential tests are most sensitive near this sample size. Set it before the
    first interim analysis, and do not change it.
    """
    schedule: Cron | None = None
    """A cron schedule, in `timezone`, for `liftsift serve`. Until `end`, scheduled readouts are interim analyses."""
    stale_after: Duration | None = None
    """How long an event log may go without new events before it counts as stale. The default is a day, or longer for a
    log with few events.
    """
    segments: Texts = Field(default_factory=list, max_length=200)
    """Columns of the unit table, fixed before exposure, whose values define the subgroups to test."""
    factors: Texts = Field(default_factory=list, max_length=1000)
    """Columns of the unit table, fixed before exposure, that may explain why the effect differs between units."""
    heterogeneity: Heterogeneity = Field(default_factory=Heterogeneity)
    alerts: Alerts | None = None
    profit: float | None = Field(None, ge=0)
    """For `liftsift portfolio`: what the control earns, so that a lift of 1% is worth 1% of this amount."""
    cost: float | None = Field(None, gt=0)
    """For `liftsift portfolio`: what it costs to ship a variant."""
    engine: Literal["duckdb", "spark"] = "duckdb"
    """The query engine that reads and aggregates the data."""
    spark: Spark | None = None
    seed: int = Field(0, ge=0, lt=2**63)
    """The seed for every method that draws random numbers."""

    _folder: Path = PrivateAttr(default_factory=Path)
    _file: Path | None = PrivateAttr(None)

    @model_validator(mode="before")
    @classmethod
    def _default_experiment_to_name(cls, raw: object) -> object:
        """Select the rows that have the spec's name in `experiment_column`, unless `experiment` gives another value."""
        if not isinstance(raw, Mapping):
            return raw
        name = raw.get("name", cls.model_fields["name"].default)
        return {
            key: {**value, "experiment": name}
            if key in (UNITS, TOTALS)
            and isinstance(value, Mapping)
            and value.get("experiment_column")
            and value.get("experiment") is None
            else value
            for key, value in raw.items()
        }

    @field_validator("expectations")
    @classmethod
    def _point_expectations_at_totals(cls, expectations: list[Expectation], info: ValidationInfo) -> list[Expectation]:
        """In a spec with `totals`, make expectations on `units`, the default source, check the totals instead."""
        if not info.data.get(TOTALS):
            return expectations
        return [
            expectation.model_copy(update={"source": TOTALS}) if expectation.source == UNITS else expectation
            for expectation in expectations
        ]

    @property
    def folder(self) -> Path:
        """The folder that the spec's relative paths start from."""
        return self._folder

    @property
    def file(self) -> Path | None:
        """The absolute path of the spec's file, or None if the spec was given as a mapping."""
        return self._file

    @property
    def main_source(self) -> str:
        """The name of the source that has the variants: "units" or "totals"."""
        return TOTALS if self.totals else UNITS

    @property
    def sources(self) -> dict[str, Source]:
        """The main source and the event logs, by name. Attribute and identity tables are not included."""
        return {self.main_source: self.units, **self.events}

    @property
    def plans(self) -> list[dict[str, float]]:
        """The planned traffic splits, in time order. A top-level `allocation` applies until the first ramp phase."""
        allocations = [self.allocation] if self.allocation else []
        return allocations + [phase.allocation for phase in self.phases or ()]

    @property
    def planned(self) -> dict[str, bool]:
        """Every variant in the planned traffic splits, mapped to whether its weight is ever above zero."""
        has_traffic: dict[str, bool] = {}
        for allocation in self.plans:
            for variant, weight in allocation.items():
                has_traffic[variant] = has_traffic.get(variant, False) or bool(weight)
        return has_traffic

    @property
    def pre_days(self) -> int:
        """The length of the pre-period in days, or 0 if there is none."""
        return self.pre_period // timedelta(days=1) if self.pre_period else 0

    @property
    def heterogeneity_alpha(self) -> float:
        """The false discovery rate for tests of segments and factors."""
        return self.heterogeneity.alpha or self.fdr.alpha

    @property
    def primary(self) -> list[str]:
        """The names of the primary metrics."""
        return [name for name, metric in self.metrics.items() if metric.role == "primary"]

    @property
    def deciding(self) -> list[str]:
        """The names of the metrics that the verdict depends on: primary metrics and guardrails."""
        return [name for name, metric in self.metrics.items() if metric.role != "secondary"]

    def family(self, name: str) -> str | None:
        """Return the FDR family in which a metric is corrected, or None for a guardrail that is tested on its own."""
        if self.fdr.family == "all":
            return "all"
        role = self.metrics[name].role
        return None if role == "guardrail" else role

    def knows_correlation(self, family: str | None) -> bool:
        """Return whether the correlation between the comparisons of an FDR family can be estimated from the data.

        Totals give the correlation between one metric's comparisons, which share a control, but not between metrics.
        """
        if not self.totals or not family:
            return True
        return sum(self.family(name) == family for name in self.metrics) < 2

    def correction(self, family: str | None) -> str:
        """Return the multiple-testing method for an FDR family at the final analysis.

        The dependence-adjusted methods need the correlation. Where it is unknown they fall back to Benjamini-Yekutieli,
        which controls the false discovery rate under any correlation.
        """
        if self.fdr.method in ("dbh", "dby") and not self.knows_correlation(family):
            return "by"
        return self.fdr.method

    def with_metrics(self, changes: Mapping[str, Mapping[str, object]]) -> Self:
        """Return a copy of the spec with some metrics changed. `changes` maps a metric's name to its new key values."""
        metrics = {name: metric.model_copy(update=changes.get(name)) for name, metric in self.metrics.items()}
        return self.model_copy(update={"metrics": metrics})

    def with_only_metrics(self, names: Iterable[str]) -> Self:
        """Return a copy of the spec with only some metrics and their parts, and no further analyses or expectations."""
        needed = {part for name in names for part in (name, *self.parts(name))}
        metrics = {name: metric for name, metric in self.metrics.items() if name in needed}
        return self.model_copy(update={"metrics": metrics, "expectations": [], "segments": [], "factors": []})

    def with_two_sided_tests(self) -> Self:
        return self.model_copy(update={"fdr": self.fdr.model_copy(update={"side": "two"})})

    def parts(self, name: str) -> list[str]:
        """Return the names of a ratio metric's numerator and denominator, or just the name of any other metric."""
        return self.metrics[name].ratio or [name]

    def metrics_on(self, source: str) -> dict[str, Metric]:
        """Return the metrics that read a source directly, by name. Ratios read other metrics, so they are left out."""
        return {
            name: metric
            for name, metric in self.metrics.items()
            if not metric.ratio and (metric.events or self.main_source) == source
        }

    def windows_on(self, log: str) -> dict[str, Metric]:
        """Return the metrics with a conversion window that read an event log, in any step of a funnel too."""
        return {
            name: metric
            for name, metric in self.metrics.items()
            if metric.window and log in (metric.events, *(step.events for step in metric.steps))
        }

    def steps_on(self, log: str) -> dict[str, Step]:
        """Return the activation and the funnel steps that read an event log, by their dotted path in the spec.

        A funnel's last step is left out, because it is the metric's own `events` and `where`.
        """
        steps = {"activation": self.activation} if self.activation else {}
        for name, metric in self.metrics.items():
            for index, step in enumerate(metric.steps[:-1]):
                steps[f"metrics.{name}.funnel.{index}"] = step
        return {path: step for path, step in steps.items() if step.events == log}

    def covariates(self, name: str) -> list[str]:
        """Return the unit-table columns that a metric is adjusted for. A ratio also gets those of its two parts."""
        metrics = [self.metrics[metric_name] for metric_name in (name, *self.parts(name))]
        return list(dict.fromkeys(column for metric in metrics for column in metric.covariates))

    def has_pre_period(self, name: str) -> bool:
        """Return whether a metric can also be computed over the pre-period, which needs an event log with times."""
        events = self.metrics[name].events
        return bool(self.pre_period and events and self.events[events].time)

    def is_cumulative(self, name: str) -> bool:
        """Return whether a metric keeps growing with a unit's time in the test: it has timed events and no window."""
        parts = [self.metrics[part] for part in self.parts(name)]
        is_timed = any(part.events and self.events[part.events].time for part in parts)
        return is_timed and not any(part.window or part.quantile for part in parts)

    def has_diluted_effect(self, name: str) -> bool:
        """Return whether a metric's effect on activated units can be diluted to an effect on all exposed units."""
        metric = self.metrics[name]
        return metric.is_a_mean and not (metric.events and metric.drops_missing)

    def can_adjust(self, name: str) -> bool:
        """Return whether CUPED (regression adjustment) is possible for a metric, from covariates or a pre-period."""
        return bool(self.covariates(name)) or any(map(self.has_pre_period, self.parts(name)))

    def can_weight(self, name: str) -> bool:
        """Return whether a metric can be variance-weighted, which needs each unit's variance from before exposure."""
        metric = self.metrics[name]
        has_variance = bool(metric.variance) or self.has_pre_period(name)
        return metric.takes_weights and not (metric.ratio or self.totals) and has_variance

    def tries_weighting(self, name: str) -> bool:
        """Return whether to compute a metric's variance-weighted estimate.

        It is also computed for comparison if `compare_estimators` covers the metric, except where it would mislead:
        with some aggregates, and with a floor, since units at the floor cannot have the same lift as the rest.
        """
        metric = self.metrics[name]
        if metric.estimator == "weighted":
            return True
        is_suitable = (not metric.aggregator or metric.aggregator.suits_weighting) and metric.floor is None
        is_compared = self.compare_estimators == "all" or metric.role == "primary"
        return self.can_weight(name) and ((is_suitable and is_compared) or metric.has_weighting_settings)

    def estimator(self, name: str) -> EstimatorName:
        """Return a metric's headline estimator: the one it names, or else the first that its inputs allow."""
        metric = self.metrics[name]
        if metric.estimator:
            return metric.estimator
        if self.can_adjust(name):
            return "adjusted"
        return "stratified" if metric.stratify else "plain"

    def unweighted_estimator(self, name: str) -> EstimatorName:
        """Return the estimator that a metric's variance-weighted estimator reduces to if all weights are equal."""
        return "adjusted" if self.metrics[name].adjust and self.can_adjust(name) else "plain"
