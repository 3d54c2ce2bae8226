"""A metric's definition."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Literal, Self

from pydantic import Field, ModelWrapValidatorHandler, PrivateAttr, ValidationError, model_validator

from liftsift.formatting import quoted
from liftsift.spec.heterogeneity import ForestSetting
from liftsift.spec.parsing.field_types import Cap, Duration, Section, Share, SignedDuration, Text, Texts
from liftsift.spec.parsing.where_clause import Where

AggregateName = Literal[
    "sum", "count", "any", "distinct", "mean", "max", "min", "first", "last", "quantile", "active_days"
]
EstimatorName = Literal["plain", "stratified", "adjusted", "weighted"]
ModelName = Literal["sample", "shrunk", "learned"]
Role = Literal["primary", "secondary", "guardrail"]
Better = Literal["higher", "lower"]

# A unit with no events has none of these.
OF_SOME_EVENTS = ("mean", "max", "min", "first", "last")
OF_NUMBERS = ("sum", "quantile", *OF_SOME_EVENTS)
MOST_STEPS = 20


class Step(Section):
    """Some of a log's events."""

    events: Text
    """The event log, as named under `events`."""
    where: Where | None = None
    """A SQL condition that its rows must meet."""


class Metric(Section):
    """One value per unit: a column of the unit table, an aggregate of events, or a ratio of two other metrics."""

    column: Text | None = None
    """The column to read: of the unit table, of the log in `events`, or of `totals`, where it counts successes."""
    mean: Text | None = None
    """In `totals`: the column with the mean of each row's units. It needs `sd` or `variance`."""
    sd: Text | None = None
    """In `totals`: the column with the sample standard deviation of each row's units."""
    units: Text | None = None
    """In `totals`: the column with this metric's own number of units."""
    events: Text | None = None
    """The event log to aggregate, as named under `events`."""
    aggregate: AggregateName | None = None
    """How a unit's events become one value."""
    ratio: list[Text] | None = Field(None, min_length=2, max_length=2)
    """The numerator and denominator, as names of other metrics."""
    where: Where | None = None
    """A SQL condition that rows must meet."""
    window: Duration | None = None
    """How long events count for. Units whose window is still open are left out."""
    delay: SignedDuration | None = None
    """How long after exposure events start to count. A negative one takes in events from just before it."""
    cap: Cap | None = None
    """The most that a unit can count for: a value, or a percentile of the non-zero values, such as p99."""
    floor: Cap | None = None
    """The least that a unit can count for: a value, or a percentile of all values, such as p1."""
    at_least: float | None = Field(None, allow_inf_nan=False)
    """Makes the metric the share of units whose value reaches this."""
    quantile: Share | None = Field(None, gt=0, lt=1)
    """Makes the metric this quantile of the units' values or, with `aggregate: quantile`, of the events'."""
    funnel: list[Step] | None = Field(None, min_length=2, max_length=MOST_STEPS)
    """Steps to take in order, each by another event. The metric is the share of all units that take the last."""
    by: Text | None = None
    """A column of the log, to split a sum or a count by."""
    missing: Literal["drop", "zero"] | None = None
    """What a unit with no value counts as. The default is drop for a column and zero for events."""
    covariates: Texts = Field(default_factory=list)
    """Columns of the unit table that were fixed before exposure."""
    estimator: EstimatorName | None = None
    """The headline estimator. The default is adjusted where covariates or a pre-period exist, else plain."""
    stratify: Texts = Field(default_factory=list)
    """Columns of the unit table, fixed before exposure, whose combinations are the strata of `stratified`."""
    variance: Text | None = None
    """For `weighted`: a column with each unit's variance from before exposure. In `totals`: the square of `sd`."""
    variance_model: ModelName | None = None
    """For `weighted`: how each unit's variance is found from the pre-period. The default is chosen by a backtest."""
    weights: Literal["strata", "unit"] = "strata"
    """For `weighted`: whether quantile strata or single units get weights."""
    strata: int | None = Field(None, ge=1, le=100)
    """For `weighted`: the number of quantile strata. The default is chosen by a backtest."""
    scale: Literal["relative", "absolute"] = "relative"
    """For `weighted`: whether units are taken to share a lift or an absolute effect."""
    adjust: bool = True
    """For `weighted`: whether to adjust for covariates as well."""
    bootstrap: int | None = Field(None, ge=200, le=10_000)
    """The number of times to fit again under random weights, for errors and the posterior."""
    forest: ForestSetting = None
    """`true`, or settings, for Bayesian forests of this metric's effect on the spec's `factors`."""
    role: Role = "primary"
    """Primary metrics decide the verdict, guardrails can block it, and secondary metrics only inform."""
    better: Better = "higher"
    """The direction that is good."""
    margin: Share | None = Field(None, gt=0)
    """For a guardrail, the worsening that can be lived with, as a share of the control mean."""
    label: Text | None = None
    """The name to show in reports and alerts."""
    unit: Text | None = None
    """What its values are in: a currency such as € or EUR, or a unit such as ms."""
    worthwhile: Share | None = Field(None, gt=0, lt=1)
    """The least gain that matters, as a share of the control mean. An undecided readout says how long that needs."""

    _margin_has_sign: bool = PrivateAttr(default=False)

    @property
    def has_doubtful_margin(self) -> bool:
        """A margin of 1 or more that was written with no percent sign usually means percent all the same."""
        return self.margin is not None and self.margin >= 1 and not self._margin_has_sign

    @property
    def has_unstated_missing(self) -> bool:
        """A unit with no events has no mean or maximum, and counts as zero only by default."""
        return self.aggregate in OF_SOME_EVENTS and self.missing is None

    @property
    def has_denominator(self) -> bool:
        """Whether it is over something other than units."""
        return bool(self.ratio) or self.aggregate == "quantile"

    @property
    def is_a_mean(self) -> bool:
        """Of one value for each unit."""
        return not (self.ratio or self.quantile)

    @property
    def is_a_share(self) -> bool:
        """By its definition. A column of 0s and 1s is one by its values."""
        return self.aggregate == "any" or self.at_least is not None

    @property
    def is_as_it_is(self) -> bool:
        """Whether each unit counts for just its own value."""
        return (self.cap, self.floor, self.at_least, self.quantile) == (None,) * 4

    @property
    def steps(self) -> list[Step]:
        """A funnel's. The last is the metric's own `events` and `where`."""
        return [*self.funnel[:-1], Step(events=str(self.events), where=self.where)] if self.funnel else []

    @property
    def reads_numbers(self) -> bool:
        return bool(self.column or self.mean) and (self.events is None or self.aggregate in OF_NUMBERS)

    @property
    def takes_weights(self) -> bool:
        return not (self.quantile or self.funnel) and self.at_least is None

    @property
    def sets_weighting(self) -> bool:
        keys = ("variance", "variance_model", "weights", "strata", "scale", "adjust")
        return not self.mean and any(getattr(self, key) != type(self).model_fields[key].default for key in keys)

    @property
    def columns_of_totals(self) -> dict[str, str]:
        """By key."""
        return {key: name for key in ("column", "mean", "sd", "variance", "units") if (name := getattr(self, key))}

    @property
    def drops_missing(self) -> bool:
        return self.missing == "drop" or (self.missing is None and self.events is None)

    @model_validator(mode="wrap")
    @classmethod
    def _noting_the_margin(cls, given: object, handler: ModelWrapValidatorHandler[Self]) -> Self:
        metric = handler(given)
        if isinstance(given, Mapping):
            metric._margin_has_sign = str(given.get("margin")).endswith("%")
        return metric

    @model_validator(mode="before")
    @classmethod
    def _as_its_last_step(cls, given: object) -> object:
        """A funnel is `any` of its last step's events, but for those that come out of order."""
        steps = given.get("funnel") if isinstance(given, Mapping) else None
        if not (isinstance(given, Mapping) and isinstance(steps, list | tuple) and steps):
            return given
        try:
            last = Step.model_validate(steps[-1])
        except ValidationError:
            return given  # The field reports it.
        return {"events": last.events, "where": last.where, "aggregate": "any", **given}

    @model_validator(mode="after")
    def _is_shaped_one_way(self) -> Self:
        weighting = ("variance", "variance_model", "strata")
        if self.aggregate == "quantile" and not self.quantile:
            raise ValueError("`aggregate: quantile` needs a `quantile`, such as 0.9.")
        if self.quantile:
            others = ("cap", "floor", "at_least", "by", "forest", "bootstrap", *weighting)
            self._refuse(others, "does not apply to a quantile.")
        if self.at_least is not None:
            self._refuse(("cap", "floor", "by", *weighting), "does not go with `at_least`.")
        if self.funnel:
            last = self.funnel[-1]
            if (self.events, self.where, self.aggregate) != (last.events, last.where, "any"):
                raise ValueError("a `funnel` has its `events` and `where` in its steps, and no `aggregate`.")
            self._refuse(("cap", "floor", "at_least", "quantile", *weighting), "does not apply to a funnel.")
            if self.delay and self.delay < timedelta(0):
                raise ValueError("the `delay` of a funnel cannot be negative.")
        if self.missing == "drop" and (self.funnel or self.aggregate == "quantile"):
            raise ValueError("`missing: drop` does not apply here, where a unit with no events needs no value.")
        if self.estimator == "weighted" and not self.takes_weights:
            raise ValueError("`weighted` does not apply to a quantile, a funnel or `at_least`. Use `adjusted`.")
        if self.by and self.aggregate not in ("sum", "count"):
            raise ValueError("`by` splits a `sum` or a `count` of events.")
        if isinstance(self.floor, float) and isinstance(self.cap, float) and self.floor >= self.cap:
            raise ValueError("`floor` must be below `cap`.")
        return self

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if self.mean or self.sd:
            self._check_mean()
        elif self.ratio:
            others = ("column", "events", "aggregate", "where", "window", "delay", "missing")
            self._refuse(others, "does not apply to a ratio. Set it on the two metrics that the ratio names.")
            self._refuse(
                ("forest", "floor", "at_least", "quantile"),
                "does not apply to a ratio, which has no value for each unit.",
            )
        elif self.events:
            self._check_aggregate()
        elif self.column:
            self._refuse(("aggregate", "window", "delay"), "applies to events. Name their log with `events`.")
            if self.column in self.covariates:
                raise ValueError(f"{quoted(self.column)} cannot be its own covariate. Covariates predate exposure.")
        else:
            raise ValueError("a metric needs `column`, `events`, `funnel` or `ratio`, or with `totals` a `mean`.")
        if self.variance:
            self._refuse(("variance_model",), "does not apply where `variance` gives each unit's variance.")
        if self.weights == "unit":
            self._refuse(("strata",), "does not apply to `weights: unit`.")
        if self.estimator == "stratified" and not self.stratify:
            raise ValueError("`estimator: stratified` needs the columns to `stratify` by.")
        if self.role != "guardrail":
            self._refuse(("margin",), "applies to guardrails. Add `role: guardrail`.")
        return self

    def _check_mean(self) -> None:
        if not self.mean:
            raise ValueError("`sd` goes with `mean`, the column with each row's mean.")
        if bool(self.sd) == bool(self.variance):
            raise ValueError("`mean` needs either `sd` or `variance`: how much the units' own values differ.")
        self._refuse(("column", "events", "ratio"), "does not go with `mean`.")

    def _check_aggregate(self) -> None:
        if self.aggregate is None:
            raise ValueError("a metric on events needs `aggregate`, such as sum, count or any.")
        if self.aggregate in (*OF_NUMBERS, "distinct") and not self.column:
            raise ValueError(f"`aggregate: {self.aggregate}` needs a `column`.")
        if self.aggregate in ("any", "active_days"):
            self._refuse(("column",), f"does not apply to `{self.aggregate}`. Choose the events with `where`.")
        if self.window == timedelta(0):
            raise ValueError("`window` must be longer than zero.")

    def _refuse(self, keys: tuple[str, ...], why: str) -> None:
        for key in keys:
            if getattr(self, key) is not None:
                raise ValueError(f"`{key}` {why}")
