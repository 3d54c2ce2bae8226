"""A table of totals, in place of one of units, and what a spec can ask of it."""

from collections.abc import Iterator
from typing import Self

from pydantic import BaseModel, model_validator

from liftsift.spec.metrics import Metric
from liftsift.spec.parsing.field_types import Text
from liftsift.spec.sources.source_types import UnitSource

TOTALS = "totals"

NEEDS_UNITS = "this needs a row for each unit, which `totals` lacks. Remove it, or give `units` in place of `totals`."
SPEC_KEYS_OF_UNITS = (
    "activation",
    "events",
    "attributes",
    "identities",
    "pre_period",
    "look_back",
    "segments",
    "factors",
)
METRIC_KEYS = (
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
    """A row for each variant, or for each variant and day. No unit may be counted in two rows."""

    variant: Text
    """The column that names each row's variant."""
    units: Text
    """The column with the number of units in each row."""
    cumulative: bool | None = None
    """Whether each row also holds all the units of earlier times. Say `false` to confirm that rising totals do not."""

    @model_validator(mode="after")
    def _has_no_units_of_its_own(self) -> Self:
        for key in ("id", "cluster", "preset", "without"):
            if getattr(self, key, None):
                raise ValueError(f"`{key}` needs a row for each unit. Remove it, or give `units` in place of `totals`.")
        if self.cumulative and not self.time:
            raise ValueError("`cumulative` needs a `time` column, to put the rows in order.")
        return self


def changed_keys(section: BaseModel) -> list[str]:
    """Those that are not at their defaults."""
    fields = type(section).model_fields.items()
    return [key for key, field in fields if getattr(section, key) != field.get_default(call_default_factory=True)]


def problems_of_totals(metric: Metric) -> Iterator[tuple[str, str]]:
    """Each key of a metric that totals cannot serve, and why."""
    hints = {
        "ratio": " For a share of some of the units, give the metric `column` and its own `units`.",
        "cap": " Cap the values before they are added up.",
    }
    for key in changed_keys(metric):
        if key not in METRIC_KEYS or (key == "estimator" and metric.estimator != "plain"):
            yield key, NEEDS_UNITS + hints.get(key, "")
    if metric.column and metric.variance:
        yield "variance", "this goes with `mean`. A `column` counts successes, and needs no variance."


def problems_of_units(metric: Metric) -> Iterator[tuple[str, str]]:
    """Each key of a metric that only totals can serve."""
    for key in ("mean", "units"):
        if getattr(metric, key):
            yield key, "this goes with `totals`, a table with a row for each variant. For a row per unit, use `column`."
