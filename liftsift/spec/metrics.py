"""A metric's definition."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Literal, Self

from pydantic import Field, ModelWrapValidatorHandler, PrivateAttr, model_validator

from liftsift.formats import quoted
from liftsift.spec.heterogeneity import ForestSetting
from liftsift.spec.values import Cap, Duration, Section, Share, SignedDuration, Text, Texts
from liftsift.spec.where import Where

AggregateName = Literal["sum", "count", "any", "distinct", "mean", "max", "active_days"]
EstimatorName = Literal["plain", "stratified", "adjusted", "weighted"]
ModelName = Literal["sample", "shrunk", "learned"]
Role = Literal["primary", "secondary", "guardrail"]
Better = Literal["higher", "lower"]

OF_NUMBERS = ("sum", "mean", "max")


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
    forest: ForestSetting = None
    """`true`, or settings, for Bayesian forests of this metric's effect on the spec's `factors`."""
    role: Role = "primary"
    """Primary metrics decide the verdict, guardrails can block it, and secondary metrics only inform."""
    better: Better = "higher"
    """The direction that is good."""
    margin: Share | None = Field(None, gt=0)
    """For a guardrail, the worsening that can be lived with, as a share of the control mean."""

    _margin_has_sign: bool = PrivateAttr(default=False)

    @property
    def has_doubtful_margin(self) -> bool:
        """A margin of 1 or more that was written with no percent sign usually means percent all the same."""
        return self.margin is not None and self.margin >= 1 and not self._margin_has_sign

    @property
    def has_unstated_missing(self) -> bool:
        """A unit with no events has no mean or maximum, and counts as zero only by default."""
        return self.aggregate in ("mean", "max") and self.missing is None

    @property
    def reads_numbers(self) -> bool:
        return bool(self.column or self.mean) and (self.events is None or self.aggregate in OF_NUMBERS)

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

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if self.mean or self.sd:
            self._check_mean()
        elif self.ratio:
            others = ("column", "events", "aggregate", "where", "window", "delay", "missing")
            self._refuse(others, "does not apply to a ratio. Set it on the two metrics that the ratio names.")
            self._refuse(("forest",), "does not apply to a ratio, which has no value for each unit.")
        elif self.events:
            self._check_aggregate()
        elif self.column:
            self._refuse(("aggregate", "window", "delay"), "applies to events. Name their log with `events`.")
            if self.column in self.covariates:
                raise ValueError(f"{quoted(self.column)} cannot be its own covariate. Covariates predate exposure.")
        else:
            raise ValueError("a metric needs `column`, `events` or `ratio`, or with `totals` a `mean`.")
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
