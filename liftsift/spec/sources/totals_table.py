"""The model of a pre-aggregated table (`totals`), and the rules for which spec keys it supports."""

from collections.abc import Iterator
from typing import Self

from pydantic import model_validator

from liftsift.spec.metrics import Metric
from liftsift.spec.parsing.field_types import Text
from liftsift.spec.sources.table_roles import UnitSource

TOTALS = "totals"

NEEDS_UNIT_DATA = (
    "this needs a row for each unit, which `totals` lacks. Remove it, or give `units` instead of `totals`."
)
UNIT_LEVEL_SPEC_KEYS = (
    "activation",
    "events",
    "attributes",
    "identities",
    "pre_period",
    "look_back",
    "segments",
    "factors",
)
SUPPORTED_METRIC_KEYS = (
    "column",
    "mean",
    "sd",
    "variance",
    "units",
    "where",
    "missing",
    "role",
    "better",
    "margin",
    "estimator",
    "label",
    "unit",
    "worthwhile",
)


class TotalsSource(UnitSource):
    """A pre-aggregated table with one row per variant, or per variant and day. No unit may be counted in two rows."""

    variant: Text
    """The column that names each row's variant."""
    units: Text
    """The column that holds the number of units in each row."""
    cumulative: bool | None = None
    """Whether the rows are running totals, each including all earlier units. Set `false` to confirm that totals which
    rise over time are not.
    """

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        """Reject source keys that need unit-level data, and running totals with no time column."""
        for key in ("id", "cluster", "strata", "preset", "without"):
            if getattr(self, key, None):
                raise ValueError(f"`{key}` needs a row for each unit. Remove it, or give `units` instead of `totals`.")
        if self.cumulative and not self.time:
            raise ValueError("`cumulative` needs a `time` column, to put the rows in order.")
        return self


def check_metric_on_totals(metric: Metric) -> Iterator[tuple[str, str]]:
    """Yield the key and a message for each setting of a metric that cannot be computed from totals."""
    alternatives = {
        "ratio": "For a rate among only some of the units, give the metric a `column` and its own `units` column.",
        "cap": "To cap the values, do so before you aggregate them.",
    }
    for key, field in Metric.model_fields.items():
        if getattr(metric, key) == field.get_default(call_default_factory=True):
            continue
        if key not in SUPPORTED_METRIC_KEYS or (key == "estimator" and metric.estimator != "plain"):
            yield key, f"{NEEDS_UNIT_DATA} {alternatives[key]}" if key in alternatives else NEEDS_UNIT_DATA
    if metric.column and metric.variance:
        yield "variance", "`variance` applies only with `mean`. A `column` counts conversions, and needs no variance."


def check_metric_on_units(metric: Metric) -> Iterator[tuple[str, str]]:
    """Yield the key and a message for each setting of a metric that is meaningful only for totals."""
    for key in ("mean", "units"):
        if getattr(metric, key):
            yield key, "this applies only to `totals`, a table with a row per variant. With `units`, use `column`."
