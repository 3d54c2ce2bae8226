"""The model of one user-defined data check, with the type names and arguments of Great Expectations."""

import ast
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, JsonValue, PlainValidator, TypeAdapter, field_validator, model_validator

from liftsift.errors import suggest_name
from liftsift.formatting import join_names, quote
from liftsift.spec.expectations.known_types import EXPECTATION_TYPES, QUERIES, ExpectationType, find_type_info
from liftsift.spec.expectations.row_conditions import columns_in, parse_condition
from liftsift.spec.parsing.field_types import Section, Text, as_text

NON_ARGUMENT_KEYS = {"type", "source", "name", "severity", "description", "exported", "kwargs"}
# These only affect Great Expectations' own reports, or asked its version 0.18 for what is now the default behaviour.
IGNORED = {"id", "meta", "notes", "rendered_content", "result_format", "catch_exceptions", "batch_id", "ge_cloud_id"}
IGNORED |= {"expectation_context", "include_config", "parse_strings_as_datetimes", "output_strftime_format"}
IGNORED_IF_EMPTY = {"windows", "auto", "profiler_config", "allow_cross_type_comparisons", "row_condition"}
TYPES_WITH_TIME_BOUNDS = {f"expect_column_{subject}_to_be_between" for subject in ("values", "min", "max")}


def _parse_bound(value: object) -> float | str | None:
    """Parse `min_value` or `max_value` as a finite number, or else as a date or time, returned in ISO 8601."""
    text = str(value)
    with suppress(ValueError, OverflowError):
        if math.isfinite(number := float(text)):
            return number
    with suppress(ValueError):
        is_date_only = len(text) <= len("2026-03-28")
        return (date.fromisoformat(text) if is_date_only else datetime.fromisoformat(text)).isoformat()
    if value is not None:
        raise ValueError(f"expected a number, or a date such as 2026-03-28, not {quote(value)}.")
    return None


def _to_json_types(value: object) -> object:
    """Return a copy of a nested value in which tuples and sets are lists, and dates are ISO 8601 text."""
    if isinstance(value, Mapping):
        return {key: _to_json_types(item) for key, item in value.items()}
    if isinstance(value, set):
        value = sorted(value, key=repr)
    if isinstance(value, list | tuple):
        return [_to_json_types(item) for item in value]
    return value.isoformat() if isinstance(value, date) else value


def _items_to_text(value: object) -> object:
    """Convert the numbers and booleans in a list, at any depth, to text."""
    return [_items_to_text(item) for item in value] if isinstance(value, list) else as_text(value)


def _is_ignored(key: str, value: object) -> bool:
    """Return whether a key of an exported expectation has no effect. An empty `type` is kept, to be reported."""
    return key in IGNORED or (key in IGNORED_IF_EMPTY and not value) or (value is None and key != "type")


Bound = Annotated[float | str | None, PlainValidator(_parse_bound, json_schema_input_type=float | str | None)]
Pattern = Annotated[str, BeforeValidator(as_text)]


class Expectation(Section):
    """A data check on one source, written as an expectation of Great Expectations."""

    type: str = Field(json_schema_extra={"examples": list(EXPECTATION_TYPES)})
    """The expectation's type, as Great Expectations names it."""
    source: Text = "units"
    """The source to check: `units`, or the name of an event log under `events`."""
    name: Text | None = None
    """The name under which the readout shows this check."""
    severity: Literal["critical", "warning", "info"] = "critical"
    """How serious a failure is. A critical failure makes the readout invalid."""
    description: str | None = None
    """Text to show before the check's result."""
    exported: bool | None = None
    """Set automatically if the arguments are under `kwargs`. Values in a `value_set` then keep their types, and a
    missing column fails the check instead of stopping the run.
    """
    kwargs: dict[str, JsonValue] | None = None
    """The arguments, in the form in which Great Expectations exports them."""
    column: Text | None = None
    column_A: Text | None = None  # noqa: N815
    column_B: Text | None = None  # noqa: N815
    column_list: list[Text] | None = None
    column_set: list[Text] | None = None
    column_index: int | None = None
    min_value: Bound = None
    max_value: Bound = None
    strict_min: bool | None = None
    strict_max: bool | None = None
    value: float | None = None
    value_set: list[JsonValue] | None = None
    value_pairs_set: list[Annotated[list[JsonValue], Field(min_length=2, max_length=2)]] | None = None
    regex: Pattern | None = None
    regex_list: list[Pattern] | None = None
    like_pattern: Pattern | None = None
    like_pattern_list: list[Pattern] | None = None
    escape: str | None = Field(None, min_length=1, max_length=1)
    match_on: Literal["any", "all"] | None = None
    strftime_format: str | None = None
    json_schema: dict[str, JsonValue] | None = None
    type_: str | None = None
    type_list: list[str] | None = None
    strictly: bool | None = None
    or_equal: bool | None = None
    ties_okay: bool | None = None
    exact_match: bool | None = None
    sum_total: float | None = None
    threshold: float | None = None
    double_sided: bool | None = None
    method: Literal["iqr", "std"] | None = None
    multiplier: float | None = None
    quantile_ranges: dict[str, JsonValue] | None = None
    allow_relative_error: Literal["linear", "lower", "higher", "midpoint", "nearest"] | None = None
    partition_object: dict[str, JsonValue] | None = None
    internal_weight_holdout: float | None = None
    tail_weight_holdout: float | None = None
    bucketize_data: bool | None = None
    other_table_name: Text | None = None
    """The name of another source in the spec, to compare with."""
    ignore_row_if: str | None = None
    row_condition: JsonValue = None
    """Which rows to check, such as `plan == 'pro'`. The default is all rows."""
    condition_parser: str | None = None
    mostly: float | None = Field(None, ge=0, le=1)
    """The proportion of values that must pass, from 0 to 1. The default is all values."""

    @property
    def kind(self) -> ExpectationType:
        """The scope and the accepted arguments of this expectation's type."""
        type_info = find_type_info(self.type)
        assert type_info
        return type_info

    @property
    def arguments(self) -> dict[str, Any]:
        """The arguments to pass to Great Expectations, without liftsift's own keys."""
        return self.model_dump(exclude=NON_ARGUMENT_KEYS, exclude_none=True) | (self.kwargs or {})

    @property
    def condition(self) -> ast.expr | None:
        """The parsed `row_condition`, or None if every row is checked."""
        if not isinstance(self.row_condition, str | dict):
            return None
        return parse_condition(self.row_condition, self.condition_parser)

    @property
    def subjects(self) -> list[str]:
        """The columns whose values are checked. An expectation about the schema has none."""
        if self.kind.scope == "schema":
            return []
        return [name for name in (self.column, self.column_A, self.column_B, *(self.column_list or ())) if name]

    @property
    def named(self) -> list[str]:
        """The columns to read if the source has them: those that are checked, and those in the `row_condition`."""
        names = [self.column] if self.column else []
        names += self.subjects
        if condition := self.condition:
            names += [column.id for column in columns_in(condition)]
        return list(dict.fromkeys(names))

    @property
    def columns(self) -> list[str]:
        """The columns whose absence stops the run. For exported and schema expectations it only fails the check."""
        return [] if self.exported or self.kind.scope == "schema" else self.named

    @property
    def reads_every_column(self) -> bool:
        """Whether the expectation needs the source's full list of columns, as one on their number or order does."""
        return self.kind.scope == "schema" and (not self.column or self.column_index is not None)

    @property
    def sources(self) -> list[str]:
        """The names of the sources that must be read in full for this expectation."""
        return [self.source, self.other_table_name] if self.other_table_name else [self.source]

    @model_validator(mode="before")
    @classmethod
    def _flatten_kwargs(cls, raw: object) -> object:
        """Move the arguments of an exported expectation from `kwargs` to the top level, and drop keys with no effect.

        For a type that liftsift does not list, arguments that the model has no field for stay under `kwargs`.
        """
        entry = _to_json_types(raw)
        if not isinstance(entry, dict):
            return raw
        if isinstance(entry.get("kwargs"), dict):
            entry = {"exported": True} | entry.pop("kwargs") | entry
        if "expectation_type" in entry:
            entry.setdefault("type", entry.pop("expectation_type"))
        entry = {key: value for key, value in entry.items() if not _is_ignored(key, value)}
        if entry.get("allow_relative_error") in (False, "false"):
            del entry["allow_relative_error"]
        if not entry.get("exported"):
            for key in entry.keys() & {"value_set", "value_pairs_set"}:
                entry[key] = _items_to_text(entry[key])
        if isinstance(entry.get("type"), str) and entry["type"] not in EXPECTATION_TYPES:
            extra_arguments = {key: entry.pop(key) for key in list(entry) if key not in cls.model_fields}
            entry["kwargs"] = extra_arguments or None
        return entry

    @field_validator("type")
    @classmethod
    def _check_type(cls, name: str) -> str:
        """Check that Great Expectations has this type, and that it does not run the user's SQL."""
        if name in QUERIES:
            raise ValueError(
                f"{name} is not supported, because it runs arbitrary SQL. Remove it, or list it under `skip`."
            )
        if not find_type_info(name):
            raise ValueError(
                f"{quote(name)} is not in Great Expectations. {suggest_name(name, EXPECTATION_TYPES, what='types')}"
            )
        return name

    @field_validator("json_schema")
    @classmethod
    def _reject_external_references(cls, schema: dict[str, JsonValue] | None) -> dict[str, JsonValue] | None:
        """Reject a JSON Schema that may refer to another document, which Great Expectations would download.

        A nested `$id` changes the base address, so with one even a reference that starts with # can point outside.
        """
        reference_keys = ("$ref", "$dynamicRef", "$recursiveRef")
        references = [text for key, text in _find_text_entries(schema) if key in reference_keys]
        nested_values = list((schema or {}).values())
        nested_ids = [text for key, text in _find_text_entries(nested_values) if key in ("$id", "id")]
        external = [reference for reference in references if not reference.startswith("#")]
        if references and not external:
            external = nested_ids
        if external:
            raise ValueError(
                f"the JSON Schema may refer to another document, {quote(external[0])}, which is not fetched. "
                "Copy that definition into `$defs`."
            )
        return schema

    @field_validator("quantile_ranges")
    @classmethod
    def _parse_quantile_ranges(cls, raw: dict[str, JsonValue]) -> dict[str, JsonValue]:
        """Convert the quantiles and their bounds to numbers, and check that each quantile has one pair of bounds."""
        adapter = TypeAdapter(tuple[list[float], list[tuple[float | None, float | None]]])
        quantiles, ranges = adapter.validate_python((raw.get("quantiles", []), raw.get("value_ranges", [])))
        if not quantiles or len(quantiles) != len(ranges) or not all(0 <= quantile <= 1 for quantile in quantiles):
            raise ValueError("give `quantiles` from 0 to 1, and a pair of bounds for each of them in `value_ranges`.")
        return raw | {"quantiles": [*quantiles], "value_ranges": [[low, high] for low, high in ranges]}

    @model_validator(mode="after")
    def _check_arguments(self) -> Self:
        """Check that every required argument is given, that none is unknown, and that the row condition is valid."""
        type_info, arguments = self.kind, self.arguments
        if missing := [f"`{key}`" for key in type_info.needs if key not in arguments]:
            raise ValueError(f"{self.type} needs {join_names(missing)}.")
        if unknown := [f"`{key}`" for key in arguments if key not in type_info.needs + type_info.takes]:
            raise ValueError(f"{self.type} does not take {join_names(unknown)}.")
        if not isinstance(self.row_condition, str | dict | None):
            raise ValueError("`row_condition` must be text, such as `amount > 0`.")
        if (condition := self.condition) and not columns_in(condition):
            raise ValueError("`row_condition` must name a column, as in `amount > 0`.")
        return self

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        """Check that `min_value` and `max_value` are present where needed, of one suitable type, and in order."""
        bounds = [bound for bound in (self.min_value, self.max_value) if bound is not None]
        time_bounds = [datetime.fromisoformat(bound) for bound in bounds if isinstance(bound, str)]
        checks_a_range = self.type in EXPECTATION_TYPES and "strict_min" in self.kind.takes
        if not bounds and checks_a_range and (self.kind.scope == "row" or not self.exported):
            raise ValueError(f"{self.type} needs `min_value`, `max_value` or both.")
        if time_bounds and self.type in EXPECTATION_TYPES and self.type not in TYPES_WITH_TIME_BOUNDS:
            raise ValueError(f"the bounds of {self.type} must be numbers, not dates.")
        mixes_zones = len({bound.tzinfo is None for bound in time_bounds}) > 1
        if time_bounds and (len(time_bounds) < len(bounds) or mixes_zones):
            raise ValueError(
                "`min_value` and `max_value` must be of one kind: numbers, times with a time zone, or times without."
            )
        comparable_bounds = time_bounds or bounds
        if comparable_bounds != sorted(comparable_bounds):
            raise ValueError("`min_value` is above `max_value`.")
        return self


def _find_text_entries(value: JsonValue) -> Iterator[tuple[str, str]]:
    """Yield the key and value of every entry whose value is text, at any depth of a JSON value."""
    if isinstance(value, dict):
        yield from ((key, item) for key, item in value.items() if isinstance(item, str))
        for item in value.values():
            yield from _find_text_entries(item)
    elif isinstance(value, list):
        for item in value:
            yield from _find_text_entries(item)
