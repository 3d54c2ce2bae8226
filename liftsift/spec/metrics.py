"""The model of a metric's definition, and the rules for which of its keys go together."""

from collections.abc import Mapping
from datetime import timedelta
from typing import TYPE_CHECKING, Literal, Self

from pydantic import Field, ModelWrapValidatorHandler, PrivateAttr, ValidationError, model_validator

from liftsift.formatting import quote
from liftsift.spec.heterogeneity import ForestSetting
from liftsift.spec.parsing.field_types import Cap, Duration, Proportion, Section, SignedDuration, Text, Texts
from liftsift.spec.parsing.where_clause import Where
from liftsift.stats.aggregation.aggregates import AGGREGATES, Aggregate

if TYPE_CHECKING:
    AggregateName = str
else:
    AggregateName = Literal[tuple(AGGREGATES)]
EstimatorName = Literal["plain", "stratified", "adjusted", "weighted"]
ModelName = Literal["sample", "shrunk", "learned"]
Role = Literal["primary", "secondary", "guardrail"]
Better = Literal["higher", "lower"]

MAX_FUNNEL_STEPS = 20


class Step(Section):
    """A selection of events from an event log: one step of a funnel, or the activation event."""

    events: Text
    """The name of the event log, as listed under `events`."""
    where: Where | None = None
    """A SQL condition that the events must meet."""


class Metric(Section):
    """A metric: a column of the unit table, an aggregate of each unit's events, a funnel, or a ratio of two metrics."""

    column: Text | None = None
    """The column to read, from the unit table or from the event log in `events`. With `totals`, it is the column that
    counts conversions.
    """
    mean: Text | None = None
    """With `totals`: the column that holds each row's mean. It needs `sd` or `variance`."""
    sd: Text | None = None
    """With `totals`: the column that holds each row's sample standard deviation."""
    units: Text | None = None
    """With `totals`: the column that holds the number of units, if this metric has its own."""
    events: Text | None = None
    """The name of the event log to aggregate, as listed under `events`."""
    aggregate: AggregateName | None = None
    """How to aggregate a unit's events into one value."""
    ratio: list[Text] | None = Field(None, min_length=2, max_length=2)
    """The numerator and denominator, as names of other metrics."""
    where: Where | None = None
    """A SQL condition that rows must meet."""
    window: Duration | None = None
    """The conversion window: how long events count for, such as 7d. Units whose window is still open are left out."""
    delay: SignedDuration | None = None
    """How long after exposure the window opens. A negative delay includes events from just before exposure."""
    cap: Cap | None = None
    """Caps (winsorizes) each unit's value at a number, or at a percentile of the non-zero values, such as p99."""
    floor: Cap | None = None
    """Raises each unit's value to at least a number, or a percentile of all values, such as p1."""
    at_least: float | None = Field(None, allow_inf_nan=False)
    """Turns the metric into the proportion of units whose value is at least this."""
    quantile: Proportion | None = Field(None, gt=0, lt=1)
    """Turns the metric into this quantile of the units' values or, with `aggregate: quantile`, of the events' values.
    """
    funnel: list[Step] | None = Field(None, min_length=2, max_length=MAX_FUNNEL_STEPS)
    """Steps that a unit must complete in order, each with a different event. The metric is the proportion of all units
    that complete the last step.
    """
    by: Text | None = None
    """A column of the event log by which to break down a sum or a count."""
    missing: Literal["drop", "zero"] | None = None
    """Whether a unit with no value is left out or counts as zero. The default is `drop` for a column of the unit table,
    and `zero` for events.
    """
    covariates: Texts = Field(default_factory=list)
    """Columns of the unit table, fixed before exposure, to use for CUPED (regression adjustment)."""
    estimator: EstimatorName | None = None
    """The estimator that the verdict uses: unadjusted (`plain`), post-stratified, CUPED (`adjusted`) or
    variance-weighted. The default is `adjusted` if there are covariates or a pre-period, else `stratified` if
    `stratify` is set, else `plain`.
    """
    stratify: Texts = Field(default_factory=list)
    """Columns of the unit table, fixed before exposure, whose combinations are the strata for post-stratification."""
    variance: Text | None = None
    """For `weighted`: a column with each unit's variance from before exposure. With `totals`: the column that holds
    each row's sample variance, instead of `sd`.
    """
    variance_model: ModelName | None = None
    """For `weighted`: how to predict each unit's variance from the pre-period. By default a backtest chooses."""
    weights: Literal["strata", "unit"] = "strata"
    """For `weighted`: whether to weight strata of units with similar variance, or single units."""
    strata: int | None = Field(None, ge=1, le=100)
    """For `weighted`: the number of strata, which are quantiles of the variance. By default a backtest chooses."""
    scale: Literal["relative", "absolute"] = "relative"
    """For `weighted`: whether all units are assumed to have the same relative lift or the same absolute effect."""
    adjust: bool = True
    """For `weighted`: whether to apply CUPED (regression adjustment) as well."""
    bootstrap: int | None = Field(None, ge=200, le=10_000)
    """The number of Bayesian bootstrap draws. Their spread replaces the delta method's standard error."""
    forest: ForestSetting = None
    """`true`, or settings, to fit Bayesian forests of how this metric's effect depends on the spec's `factors`."""
    role: Role = "primary"
    """Primary metrics decide the verdict, guardrails can block it, and secondary metrics are for information."""
    better: Better = "higher"
    """Whether higher or lower values are better."""
    margin: Proportion | None = Field(None, gt=0)
    """The non-inferiority margin of a guardrail or a primary metric: the largest acceptable worsening, relative to the
    control mean, such as 2%. A primary metric with a margin need not improve for the variant to ship.
    """
    label: Text | None = None
    """The name to show in reports and alerts."""
    unit: Text | None = None
    """The unit of measurement: a currency such as € or EUR, or a unit such as ms."""
    worthwhile: Proportion | None = Field(None, gt=0, lt=1)
    """The minimum detectable effect (MDE): the smallest lift that matters, such as 2%. An inconclusive readout says how
    much longer it would take to detect it.
    """

    _margin_has_percent_sign: bool = PrivateAttr(default=False)

    @property
    def has_ambiguous_margin(self) -> bool:
        """Whether the margin is 1 or more with no percent sign. `margin: 5` is read as 500%, but usually means 5%."""
        return self.margin is not None and self.margin >= 1 and not self._margin_has_percent_sign

    @property
    def tests_non_inferiority(self) -> bool:
        """Whether this is a primary metric that only has to be no worse than its margin."""
        return self.role == "primary" and self.margin is not None

    @property
    def aggregator(self) -> Aggregate | None:
        """The definition of the metric's `aggregate`, if it has one."""
        return AGGREGATES[self.aggregate] if self.aggregate else None

    @property
    def needs_events(self) -> bool:
        """Whether the metric is undefined for a unit with no events, as a mean or a maximum is."""
        return bool(self.aggregator and not self.aggregator.is_zero_without_events)

    @property
    def is_quantile_of_events(self) -> bool:
        return bool(self.aggregator and self.aggregator.is_quantile)

    @property
    def has_unstated_missing(self) -> bool:
        """Whether units with no events count as zero only by default, in an aggregate such as a mean or a maximum."""
        return self.needs_events and self.missing is None

    @property
    def has_denominator(self) -> bool:
        """Whether the metric is divided by something other than the number of units: another metric, or events."""
        return bool(self.ratio) or self.is_quantile_of_events

    @property
    def is_a_mean(self) -> bool:
        """Whether the metric is the mean of one value per unit, and not a ratio or a quantile."""
        return not (self.ratio or self.quantile)

    @property
    def is_defined_as_proportion(self) -> bool:
        """Whether the definition alone makes the metric a proportion. A column of 0s and 1s is found from the data."""
        return bool(self.aggregator and self.aggregator.is_proportion) or self.at_least is not None

    @property
    def steps(self) -> list[Step]:
        """The steps of a funnel, or none for other metrics. The last step is the metric's own `events` and `where`."""
        return [*self.funnel[:-1], Step(events=str(self.events), where=self.where)] if self.funnel else []

    @property
    def reads_numbers(self) -> bool:
        """Whether the metric reads a column as numbers, and not as labels to count."""
        return bool(self.column or self.mean) and (not self.aggregator or self.aggregator.column == "numbers")

    @property
    def takes_weights(self) -> bool:
        """Whether variance weighting is defined for this kind of metric. It is not for quantiles, funnels or
        thresholds.
        """
        return not (self.quantile or self.funnel) and self.at_least is None

    @property
    def has_weighting_settings(self) -> bool:
        """Whether the spec changes any setting of the variance-weighted estimator from its default."""
        keys = ("variance", "variance_model", "weights", "strata", "scale", "adjust")
        return not self.mean and any(getattr(self, key) != type(self).model_fields[key].default for key in keys)

    @property
    def columns_of_totals(self) -> dict[str, str]:
        """The columns that the metric reads from a table of totals, by the spec key that names them."""
        keys = ("column", "mean", "sd", "variance", "units")
        return {key: getattr(self, key) for key in keys if getattr(self, key)}

    @property
    def drops_missing(self) -> bool:
        """Whether units with no value are left out of the metric, instead of counting as zero."""
        return self.missing == "drop" or (self.missing is None and self.events is None)

    @model_validator(mode="wrap")
    @classmethod
    def _record_percent_sign(cls, raw: object, handler: ModelWrapValidatorHandler[Self]) -> Self:
        """Record whether `margin` was written with a percent sign, which is lost once it is parsed as a number."""
        metric = handler(raw)
        if isinstance(raw, Mapping):
            metric._margin_has_percent_sign = str(raw.get("margin")).endswith("%")
        return metric

    @model_validator(mode="before")
    @classmethod
    def _fill_keys_from_funnel(cls, raw: object) -> object:
        """Give a funnel metric the `events` and `where` of its last step, and `aggregate: any`.

        A funnel is then computed like that conversion metric, but only from events that follow the earlier steps.
        """
        if not isinstance(raw, Mapping):
            return raw
        steps = raw.get("funnel")
        if not (isinstance(steps, list | tuple) and steps):
            return raw
        try:
            last_step = Step.model_validate(steps[-1])
        except ValidationError:
            return raw  # Validation of the `funnel` field reports this mistake.
        return {"events": last_step.events, "where": last_step.where, "aggregate": "any", **raw}

    @model_validator(mode="after")
    def _check_transformations(self) -> Self:
        """Check that the keys which transform values, such as `cap`, `quantile` and `funnel`, do not conflict."""
        weighting_keys = ("variance", "variance_model", "strata")
        if self.is_quantile_of_events and not self.quantile:
            raise ValueError("`aggregate: quantile` needs a `quantile`, such as 0.9.")
        if self.quantile:
            other_keys = ("cap", "floor", "at_least", "by", "forest", "bootstrap", *weighting_keys)
            self._reject_keys(other_keys, "does not apply to a quantile.")
        if self.at_least is not None:
            self._reject_keys(("cap", "floor", "by", *weighting_keys), "cannot be combined with `at_least`.")
        if self.funnel:
            last_step = self.funnel[-1]
            if (self.events, self.where, self.aggregate) != (last_step.events, last_step.where, "any"):
                raise ValueError(
                    "a `funnel` takes `events` and `where` only inside its steps, and takes no `aggregate`."
                )
            self._reject_keys(("cap", "floor", "at_least", "quantile", *weighting_keys), "does not apply to a funnel.")
            if self.delay and self.delay < timedelta(0):
                raise ValueError("the `delay` of a funnel cannot be negative.")
        if self.missing == "drop" and (self.funnel or self.is_quantile_of_events):
            raise ValueError("`missing: drop` does not apply to a funnel or a quantile of events. Remove it.")
        if self.estimator == "weighted" and not self.takes_weights:
            raise ValueError("`weighted` does not apply to a quantile, a funnel or `at_least`. Use `adjusted`.")
        if self.by and not (self.aggregator and self.aggregator.is_additive):
            additive = " or ".join(f"`aggregate: {name}`" for name, kind in AGGREGATES.items() if kind.is_additive)
            raise ValueError(f"`by` can break down only a metric with {additive}.")
        if isinstance(self.floor, float) and isinstance(self.cap, float) and self.floor >= self.cap:
            raise ValueError("`floor` must be below `cap`.")
        return self

    @model_validator(mode="after")
    def _check_definition(self) -> Self:
        """Check that the metric is defined in exactly one way, and has only the keys that apply to that definition."""
        if self.mean or self.sd:
            self._check_mean_from_totals()
        elif self.ratio:
            other_keys = ("column", "events", "aggregate", "where", "window", "delay", "missing")
            self._reject_keys(other_keys, "does not apply to a ratio. Set it on the two metrics that the ratio names.")
            self._reject_keys(
                ("forest", "floor", "at_least", "quantile"),
                "does not apply to a ratio, which has no value for each unit.",
            )
        elif self.events:
            self._check_aggregate()
        elif self.column:
            self._reject_keys(
                ("aggregate", "window", "delay"), "applies only to metrics on events. Name the event log with `events`."
            )
            if self.column in self.covariates:
                raise ValueError(
                    f"{quote(self.column)} cannot be its own covariate. Use a column from before exposure."
                )
        else:
            raise ValueError(
                "a metric needs `column`, `events`, `funnel` or `ratio`. With `totals`, use `column` or `mean`."
            )
        if self.variance:
            self._reject_keys(
                ("variance_model",), "is not needed, because `variance` already gives each unit's variance."
            )
        if self.weights == "unit":
            self._reject_keys(("strata",), "does not apply to `weights: unit`.")
        if self.estimator == "stratified" and not self.stratify:
            raise ValueError("`estimator: stratified` needs the columns to `stratify` by.")
        if self.role == "secondary":
            self._reject_keys(("margin",), "applies to guardrails and primary metrics only. Change the `role`.")
        return self

    def _check_mean_from_totals(self) -> None:
        """Check that a metric on a table of totals has `mean` and exactly one of `sd` and `variance`."""
        if not self.mean:
            raise ValueError("`sd` also needs `mean`, the column that holds each row's mean.")
        if bool(self.sd) == bool(self.variance):
            raise ValueError("`mean` needs either `sd` or `variance`: the column with the spread of the units' values.")
        self._reject_keys(("column", "events", "ratio"), "cannot be combined with `mean`.")

    def _check_aggregate(self) -> None:
        """Check that a metric on events has an `aggregate`, a `column` if that needs one, and a window above zero."""
        if self.aggregator is None:
            raise ValueError("a metric on events needs `aggregate`, such as sum, count or any.")
        if self.aggregator.column in ("numbers", "labels") and not self.column:
            raise ValueError(f"`aggregate: {self.aggregate}` needs a `column`.")
        if self.aggregator.column == "none":
            self._reject_keys(("column",), f"does not apply to `{self.aggregate}`. Choose the events with `where`.")
        if self.window == timedelta(0):
            raise ValueError("`window` must be longer than zero.")

    def _reject_keys(self, keys: tuple[str, ...], reason: str) -> None:
        """Raise ValueError for the first of these keys that is set, with the key's name followed by `reason`."""
        for key in keys:
            if getattr(self, key) is not None:
                raise ValueError(f"`{key}` {reason}")
