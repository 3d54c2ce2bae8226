"""The spec's top level."""

from collections.abc import Mapping
from datetime import timedelta
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, PrivateAttr, ValidationInfo, field_validator

from liftsift.spec.alerts import Alerts
from liftsift.spec.expectations.expectation import Expectation
from liftsift.spec.heterogeneity import Heterogeneity
from liftsift.spec.metrics import EstimatorName, Metric, Step
from liftsift.spec.parsing.field_types import Cron, Duration, Moment, Section, Share, Text, Texts, Zone
from liftsift.spec.sources.source_types import AttributeSource, EventSource, IdentitySource, Source, UnitSource
from liftsift.spec.sources.totals_table import TOTALS, TotalsSource
from liftsift.spec.sources.urls_and_secrets import Address, Options
from liftsift.spec.time_periods import MOST_PHASES, Allocation, Period, Phase

UNITS = "units"


class Fdr(Section):
    """How the metrics of all variants are tested together."""

    family: Literal["role", "all"] = "role"
    """`role` corrects primary and secondary metrics apart, and guardrails not at all. `all` makes them one family."""
    method: Literal["dbh", "dby", "bh", "adaptive_bh", "by", "holm", "bonferroni", "none"] = "dbh"
    """The correction at a final look."""
    alpha: Share = Field(0.05, gt=0, le=0.5)
    """The false discovery rate. Intervals have coverage 1 − alpha."""
    side: Literal["two", "one"] = "two"
    """One-sided tests look for a change in each metric's `better` direction."""
    correlation: Literal["exact", "control", "buckets"] = "exact"
    """Where the metrics' correlation comes from. The other two are quicker for very many metrics."""


class Safeguards(Section):
    """Departures from the textbook methods, each made only where those fail. Switch one off to compare."""

    skew: bool = True
    """Where a skewed metric meets unequal variants, tests and intervals also use the error pooled over both."""
    exact_tests: bool = True
    """Rare events get Fisher's exact test, rather than none."""
    extreme_covariates: bool = True
    """Where a few units dominate a covariate, their excess gets one slope for all variants."""
    small_strata: bool = True
    """Where a weighted estimate has many small strata, its error allows for their weights and slopes being fitted."""
    guardrail_test: bool = True
    """Each guardrail has a one-sided test of its own for harm."""


class Spark(Section):
    """Which Spark to use. With neither `master` nor `remote`, it is this process's session, or Spark's default."""

    master: Address | None = None
    """A master, such as spark://host:7077, yarn or local[4]."""
    remote: Address | None = None
    """A Spark Connect address, such as sc://host:15002. ${NAME} stands for an environment variable."""
    config: Options = Field(default_factory=dict, repr=False)
    """Spark's own settings. ${NAME} stands for an environment variable."""


class Spec(Section):
    """An experiment: its data, its design and its metrics."""

    name: Text = "experiment"
    """The experiment's name. The default is the spec file's."""
    description: Text | None = None
    """A few sentences for the top of the report."""
    include: Texts = Field(default_factory=list, exclude=True)
    """Files of shared `metrics` and `events`, relative to the spec."""
    totals: TotalsSource | None = None
    """In place of `units`: a table with a row for each variant, or for each variant and day."""
    # With totals, this is that same source, whose variants and times are read as a unit table's are.
    units: UnitSource = Field(default_factory=lambda given: given.get(TOTALS) or UnitSource())
    events: dict[Text, EventSource] = Field(default_factory=dict)
    """Event logs, by name."""
    attributes: dict[Text, AttributeSource] = Field(default_factory=dict)
    """Tables of facts about the units, by name. Their columns can be named as the unit table's are."""
    identities: IdentitySource | None = None
    """A table of the other ids by which logs may know a unit."""
    activation: Step | None = None
    """Units count from their first such event at or after exposure. The rest are left out."""
    control: Text = ""
    """The variant that the others are compared with. Only `aa` and `power` can do without it."""
    allocation: Allocation | None = None
    """Each variant's planned weight. Declaring it makes the sample-ratio check binding."""
    phases: list[Phase] | None = Field(None, min_length=1, max_length=MOST_PHASES)
    """The planned splits of a ramp, in order. The sample ratio is checked, and effects are estimated, within each."""
    start: Moment | None = None
    """Exposures before this are left out."""
    end: Moment | None = None
    """Exposures and events after this are left out. A date means through the end of that day."""
    entry_end: Moment | None = None
    """The last day on which units enter. Their events count until `end`."""
    exclude: list[Period] | None = Field(None, max_length=1000)
    """Days whose events count for no variant."""
    min_duration: Duration | None = None
    """No variant gets `ship` before this long after `start`, or else after the day of the first exposure."""
    timezone: Zone = "UTC"
    """The zone in which days begin and end."""
    pre_period: Duration | None = None
    """How many days before each unit's exposure feed its covariates and variance."""
    look_back: Duration | None = None
    """How far before `start` variance models look for earlier events. The default is one and a half pre-periods."""
    metrics: dict[Text, Metric] = Field(default_factory=dict, max_length=1000)
    """The metrics, by name."""
    expectations: list[Expectation] = Field(default_factory=list)
    """Checks of your own on the data."""
    accept: Texts = Field(default_factory=list)
    """Checks whose warnings are not to withhold a verdict."""
    fdr: Fdr = Field(default_factory=Fdr)
    safeguards: Safeguards = Field(default_factory=Safeguards)
    planned_units: int = Field(20_000, gt=0)
    """The expected final number of units. Interim looks are most sensitive near it. Fix it before the first look."""
    schedule: Cron | None = None
    """A cron line, in `timezone`, for `liftsift serve`. A scheduled experiment's looks are interim until `end`."""
    stale_after: Duration | None = None
    """How long a log may be silent before it is stale. The default is a day, or longer for a sparse log."""
    segments: Texts = Field(default_factory=list, max_length=200)
    """Columns of the unit table, fixed before exposure, whose levels are subgroups to test."""
    factors: Texts = Field(default_factory=list, max_length=1000)
    """Columns of the unit table, fixed before exposure, that may drive differences in effect."""
    heterogeneity: Heterogeneity = Field(default_factory=Heterogeneity)
    alerts: Alerts | None = None
    profit: float | None = Field(None, ge=0)
    """For `liftsift portfolio`: what control earns, so that a lift of 1% is worth 1% of this."""
    cost: float | None = Field(None, gt=0)
    """For `liftsift portfolio`: what it costs to ship a variant."""
    engine: Literal["duckdb", "spark"] = "duckdb"
    """What counts and aggregates the rows."""
    spark: Spark | None = None
    seed: int = Field(0, ge=0, lt=2**63)
    """Seeds every method that draws random numbers."""

    _folder: Path = PrivateAttr(default_factory=Path)
    _file: Path | None = PrivateAttr(None)

    @field_validator("expectations")
    @classmethod
    def _about_any_totals(cls, given: list[Expectation], info: ValidationInfo) -> list[Expectation]:
        if not info.data.get(TOTALS):
            return given
        return [each.model_copy(update={"source": TOTALS}) if each.source == UNITS else each for each in given]

    @property
    def folder(self) -> Path:
        """Where the spec's relative paths start."""
        return self._folder

    @property
    def file(self) -> Path | None:
        return self._file

    @property
    def main_source(self) -> str:
        """The name of the source that has the variants."""
        return TOTALS if self.totals else UNITS

    @property
    def sources(self) -> dict[str, Source]:
        return {self.main_source: self.units, **self.events}

    @property
    def plans(self) -> list[dict[str, float]]:
        """Each planned split, in order. An `allocation` holds until the first of any `phases`."""
        return [*filter(None, [self.allocation]), *(phase.allocation for phase in self.phases or ())]

    @property
    def planned(self) -> dict[str, bool]:
        """The variants that any planned split names, and whether each ever takes units."""
        return {name: any(each.get(name) for each in self.plans) for plan in self.plans for name in plan}

    @property
    def pre_days(self) -> int:
        return self.pre_period // timedelta(days=1) if self.pre_period else 0

    @property
    def heterogeneity_alpha(self) -> float:
        return self.heterogeneity.alpha or self.fdr.alpha

    @property
    def deciding(self) -> list[str]:
        """The metrics that a verdict rests on."""
        return [name for name, metric in self.metrics.items() if metric.role != "secondary"]

    def family(self, name: str) -> str | None:
        """The name of the family in which a metric is corrected, or None for a guardrail, which stands alone."""
        role = self.metrics[name].role
        return "all" if self.fdr.family == "all" else None if role == "guardrail" else role

    def knows_correlation(self, family: str | None) -> bool:
        """Totals tell how one metric's comparisons move together, through their control, but not two metrics'."""
        return not (self.totals and family) or sum(self.family(name) == family for name in self.metrics) < 2

    def correction(self, family: str | None) -> str:
        """A family's method at a final look. Only BY keeps the false discovery rate whatever the correlation."""
        return "by" if self.fdr.method in ("dbh", "dby") and not self.knows_correlation(family) else self.fdr.method

    def with_metrics(self, changes: Mapping[str, Mapping[str, object]]) -> Self:
        """This spec, with other values for some keys of some metrics."""
        metrics = {name: metric.model_copy(update=changes.get(name)) for name, metric in self.metrics.items()}
        return self.model_copy(update={"metrics": metrics})

    def parts(self, name: str) -> list[str]:
        """The metrics whose values make up this one: itself, or a ratio's two."""
        return self.metrics[name].ratio or [name]

    def metrics_on(self, source: str) -> dict[str, Metric]:
        """The metrics that read a source directly, which ratios do not."""
        return {
            name: metric
            for name, metric in self.metrics.items()
            if not metric.ratio and (metric.events or self.main_source) == source
        }

    def steps_on(self, log: str) -> dict[str, Step]:
        """What picks events of a log, apart from the metrics on it, by its key."""
        steps = {"activation": self.activation} | {
            f"metrics.{name}.funnel.{number}": step
            for name, metric in self.metrics.items()
            for number, step in enumerate(metric.steps[:-1])
        }
        return {key: step for key, step in steps.items() if step and step.events == log}

    def covariates(self, name: str) -> list[str]:
        """The unit columns that a metric is adjusted for. A ratio adds those of its parts."""
        owners = [name, *self.parts(name)]
        return list(dict.fromkeys(column for owner in owners for column in self.metrics[owner].covariates))

    def has_history(self, name: str) -> bool:
        """Whether a metric can be computed over the pre-period too."""
        events = self.metrics[name].events
        return bool(self.pre_period and events and self.events[events].time)

    def has_overall(self, name: str) -> bool:
        """Whether its effect on activated units can be spread over all that were exposed."""
        metric = self.metrics[name]
        return metric.is_a_mean and not (metric.events and metric.drops_missing)

    def can_adjust(self, name: str) -> bool:
        return bool(self.covariates(name)) or any(map(self.has_history, self.parts(name)))

    def can_weight(self, name: str) -> bool:
        metric = self.metrics[name]
        has_variance = bool(metric.variance) or self.has_history(name)
        return metric.takes_weights and not (metric.ratio or self.totals) and has_variance

    def tries_weighting(self, name: str) -> bool:
        """Weighting is tried unasked, for comparison, but not where it is bound to mislead.

        A share near 100% cannot rise like the rest, nor can a unit at the floor. Days say little of a single event.
        """
        metric = self.metrics[name]
        suits = metric.aggregate not in ("any", "min", "first", "last") and metric.floor is None
        return metric.estimator == "weighted" or (self.can_weight(name) and (suits or metric.sets_weighting))

    def estimator(self, name: str) -> EstimatorName:
        metric = self.metrics[name]
        return metric.estimator or (
            "adjusted" if self.can_adjust(name) else "stratified" if metric.stratify else "plain"
        )

    def without_weights(self, name: str) -> EstimatorName:
        """The estimator that `weighted` would be, were all of its weights equal."""
        return "adjusted" if self.metrics[name].adjust and self.can_adjust(name) else "plain"
