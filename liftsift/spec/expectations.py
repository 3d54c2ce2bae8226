"""A user's own expectation, written with Great Expectations' names and arguments."""

from collections.abc import Mapping
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from liftsift.errors import suggestion
from liftsift.formats import listing, quoted
from liftsift.spec.values import Section, Text

BOUNDS = ("min_value", "max_value", "strict_min", "strict_max")
STATISTICS = ("min", "max", "mean", "median", "sum", "stdev", "unique_value_count")

# For each type: the arguments that it needs, and those that it may take.
ARGUMENTS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "expect_column_values_to_not_be_null": (("column",), ("mostly",)),
    "expect_column_values_to_be_unique": (("column",), ("mostly",)),
    "expect_column_values_to_be_between": (("column",), ("mostly", *BOUNDS)),
    "expect_column_value_lengths_to_be_between": (("column",), ("mostly", *BOUNDS)),
    "expect_column_values_to_be_in_set": (("column", "value_set"), ("mostly",)),
    "expect_column_values_to_not_be_in_set": (("column", "value_set"), ("mostly",)),
    "expect_column_values_to_match_regex": (("column", "regex"), ("mostly",)),
    "expect_column_values_to_not_match_regex": (("column", "regex"), ("mostly",)),
    "expect_table_row_count_to_be_between": ((), BOUNDS),
    **{f"expect_column_{statistic}_to_be_between": (("column",), BOUNDS) for statistic in STATISTICS},
}
OF_NUMBERS = {f"expect_column_{subject}_to_be_between" for subject in ("values", *STATISTICS[:-1])}


class Expectation(Section):
    """A condition on all rows of one source."""

    type: str = Field(json_schema_extra={"enum": list(ARGUMENTS)})
    """The expectation's name in Great Expectations."""
    source: Text = "units"
    """`units`, or a key of `events`."""
    name: Text | None = None
    """The check's name in the readout."""
    severity: Literal["critical", "warning"] = "critical"
    """A critical failure makes the readout invalid."""
    column: Text | None = None
    min_value: float | None = None
    max_value: float | None = None
    strict_min: bool | None = None
    strict_max: bool | None = None
    value_set: list[Text] | None = Field(None, min_length=1)
    regex: str | None = None
    mostly: float | None = Field(None, ge=0, le=1)
    """The share of values that must meet the condition. The default is all."""

    @property
    def reads_numbers(self) -> bool:
        return self.type in OF_NUMBERS

    @property
    def columns(self) -> list[str]:
        return [self.column] if self.column else []

    @property
    def numbers(self) -> list[str]:
        """The columns to stage as numbers."""
        return self.columns if self.reads_numbers else []

    @property
    def labels(self) -> list[str]:
        """The columns to stage as text."""
        return [] if self.reads_numbers else self.columns

    @model_validator(mode="before")
    @classmethod
    def _lift_kwargs(cls, given: object) -> object:
        """A suite exported from Great Expectations keeps the arguments under `kwargs`."""
        if isinstance(given, Mapping) and isinstance(given.get("kwargs"), Mapping):
            return {**{key: value for key, value in given.items() if key != "kwargs"}, **given["kwargs"]}
        return given

    @field_validator("type")
    @classmethod
    def _is_supported(cls, name: str) -> str:
        if name not in ARGUMENTS:
            raise ValueError(f"{quoted(name)} is not supported. {suggestion(name, ARGUMENTS, what='supported types')}")
        return name

    @model_validator(mode="after")
    def _has_its_arguments(self) -> Self:
        needed, optional = ARGUMENTS[self.type]
        given = self.model_dump(exclude={"type", "source", "name", "severity"}, exclude_none=True)
        if absent := [f"`{key}`" for key in needed if key not in given]:
            raise ValueError(f"{self.type} needs {listing(absent)}.")
        if extra := [f"`{key}`" for key in given if key not in needed + optional]:
            raise ValueError(f"{self.type} does not take {listing(extra)}.")
        if "min_value" in optional and self.min_value is None and self.max_value is None:
            raise ValueError(f"{self.type} needs `min_value`, `max_value` or both.")
        if self.min_value is not None and self.max_value is not None and self.min_value > self.max_value:
            raise ValueError("`min_value` is above `max_value`.")
        return self
