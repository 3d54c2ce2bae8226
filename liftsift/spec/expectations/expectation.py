"""A user's own expectation, written with Great Expectations' names and arguments."""

import ast
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, JsonValue, PlainValidator, TypeAdapter, field_validator, model_validator

from liftsift.errors import suggestion
from liftsift.formatting import listing, quoted
from liftsift.spec.expectations.known_types import KINDS, QUERIES, Kind, kind_of
from liftsift.spec.expectations.row_conditions import columns_in, parse_condition
from liftsift.spec.parsing.field_types import Section, Text, as_text

OWN_KEYS = {"type", "source", "name", "severity", "description", "exported", "kwargs"}
# These shape only the library's own reports, or asked its release 0.18 for what is now done unasked.
IGNORED = {"id", "meta", "notes", "rendered_content", "result_format", "catch_exceptions", "batch_id", "ge_cloud_id"}
IGNORED |= {"expectation_context", "include_config", "parse_strings_as_datetimes", "output_strftime_format"}
IGNORED_IF_EMPTY = {"windows", "auto", "profiler_config", "allow_cross_type_comparisons", "row_condition"}
OF_TIMES = {f"expect_column_{subject}_to_be_between" for subject in ("values", "min", "max")}


def _bound(value: object) -> float | str | None:
    """A number, or a date or time in ISO 8601."""
    with suppress(ValueError, OverflowError):
        if math.isfinite(number := float(str(value))):
            return number
    with suppress(ValueError):
        text = str(value)
        return (date if len(text) <= len("2026-03-28") else datetime).fromisoformat(text).isoformat()
    if value is not None:
        raise ValueError(f"expected a number, or a date such as 2026-03-28, not {quoted(value)}.")
    return None


def _as_json(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _as_json(each) for key, each in value.items()}
    if isinstance(value, list | tuple | set):
        return [_as_json(each) for each in (sorted(value, key=repr) if isinstance(value, set) else value)]
    return value.isoformat() if isinstance(value, date) else value


def _as_texts(value: object) -> object:
    return [_as_texts(each) for each in value] if isinstance(value, list) else as_text(value)


Bound = Annotated[float | str | None, PlainValidator(_bound, json_schema_input_type=float | str | None)]
Pattern = Annotated[str, BeforeValidator(as_text)]


class Expectation(Section):
    """A condition on all rows of one source."""

    type: str = Field(json_schema_extra={"examples": list(KINDS)})
    """The expectation's name in Great Expectations."""
    source: Text = "units"
    """`units`, or a key of `events`."""
    name: Text | None = None
    """The check's name in the readout."""
    severity: Literal["critical", "warning", "info"] = "critical"
    """A critical failure makes the readout invalid."""
    description: str | None = None
    """Shown before what was found."""
    exported: bool | None = None
    """Set by `kwargs`: a set's members keep their types, and a missing column fails the check."""
    kwargs: dict[str, JsonValue] | None = None
    """The arguments, as Great Expectations exports them."""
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
    """Another source of the spec."""
    ignore_row_if: str | None = None
    row_condition: JsonValue = None
    """The rows to judge, such as `plan == 'pro'`. The default is all."""
    condition_parser: str | None = None
    mostly: float | None = Field(None, ge=0, le=1)
    """The share of values that must meet the condition. The default is all."""

    @property
    def kind(self) -> Kind:
        kind = kind_of(self.type)
        assert kind
        return kind

    @property
    def arguments(self) -> dict[str, Any]:
        return self.model_dump(exclude=OWN_KEYS, exclude_none=True) | (self.kwargs or {})

    @property
    def condition(self) -> ast.expr | None:
        given = self.row_condition
        return parse_condition(given, self.condition_parser) if isinstance(given, str | dict) else None

    @property
    def subjects(self) -> list[str]:
        """The columns whose values it judges."""
        named = [self.column, self.column_A, self.column_B, *(self.column_list or ())]
        return [] if self.kind.scope == "schema" else [name for name in named if name]

    @property
    def named(self) -> list[str]:
        """The columns to open, if the source has them."""
        chosen_by = [each.id for each in columns_in(condition)] if (condition := self.condition) else []
        return list(dict.fromkeys([*filter(None, [self.column]), *self.subjects, *chosen_by]))

    @property
    def columns(self) -> list[str]:
        """The columns that the source must have."""
        return [] if self.exported or self.kind.scope == "schema" else self.named

    @property
    def reads_every_column(self) -> bool:
        """Whether it is about the list of the source's columns."""
        return self.kind.scope == "schema" and (not self.column or self.column_index is not None)

    @property
    def sources(self) -> list[str]:
        """The sources of which it needs every row."""
        return [self.source, *filter(None, [self.other_table_name])]

    @model_validator(mode="before")
    @classmethod
    def _flattened(cls, given: object) -> object:
        """Great Expectations keeps the arguments under `kwargs`. Only those of a type that is new here stay there."""
        if not isinstance(entry := _as_json(given), dict):
            return given
        if isinstance(entry.get("kwargs"), dict):
            entry = {"exported": True} | entry.pop("kwargs") | entry
        if "expectation_type" in entry:
            entry.setdefault("type", entry.pop("expectation_type"))
        entry = {
            key: value
            for key, value in entry.items()
            if key not in IGNORED and (value or key not in IGNORED_IF_EMPTY) and (value is not None or key == "type")
        }
        if entry.get("allow_relative_error") in (False, "false"):
            del entry["allow_relative_error"]
        for key in () if entry.get("exported") else entry.keys() & {"value_set", "value_pairs_set"}:
            entry[key] = _as_texts(entry[key])
        if isinstance(entry.get("type"), str) and entry["type"] not in KINDS:
            others = {key: entry.pop(key) for key in list(entry) if key not in cls.model_fields}
            entry["kwargs"] = others or None
        return entry

    @field_validator("type")
    @classmethod
    def _is_known(cls, name: str) -> str:
        if name in QUERIES:
            raise ValueError(f"{name} is not run, since its SQL could do anything. Remove it, or list it under `skip`.")
        if not kind_of(name):
            raise ValueError(f"{quoted(name)} is not in Great Expectations. {suggestion(name, KINDS, what='types')}")
        return name

    @field_validator("json_schema")
    @classmethod
    def _stands_alone(cls, schema: dict[str, JsonValue] | None) -> dict[str, JsonValue] | None:
        """The library would fetch any other schema. An inner `$id` can make even a reference with # point outside."""
        references = [each for key, each in _texts_in(schema) if key in ("$ref", "$dynamicRef", "$recursiveRef")]
        inner = [each for key, each in _texts_in(list((schema or {}).values())) if key in ("$id", "id")]
        if outside := [each for each in references if not each.startswith("#")] or (references and inner):
            raise ValueError(f"the schema may refer to {quoted(outside[0])}, which is not fetched. Put it in `$defs`.")
        return schema

    @field_validator("quantile_ranges")
    @classmethod
    def _pairs_up(cls, given: dict[str, JsonValue]) -> dict[str, JsonValue]:
        shares, ranges = TypeAdapter(tuple[list[float], list[tuple[float | None, float | None]]]).validate_python(
            (given.get("quantiles", []), given.get("value_ranges", []))
        )
        if not shares or len(shares) != len(ranges) or not all(0 <= share <= 1 for share in shares):
            raise ValueError("give `quantiles` from 0 to 1, and for each a pair of bounds in `value_ranges`.")
        return given | {"quantiles": [*shares], "value_ranges": [[*pair] for pair in ranges]}

    @model_validator(mode="after")
    def _has_its_arguments(self) -> Self:
        kind, given = self.kind, self.arguments
        if absent := [f"`{key}`" for key in kind.needs if key not in given]:
            raise ValueError(f"{self.type} needs {listing(absent)}.")
        if extra := [f"`{key}`" for key in given if key not in kind.needs + kind.takes]:
            raise ValueError(f"{self.type} does not take {listing(extra)}.")
        if not isinstance(self.row_condition, str | dict | None):
            raise ValueError("`row_condition` is text, such as `amount > 0`.")
        if (condition := self.condition) and not columns_in(condition):
            raise ValueError("`row_condition` names no column.")
        return self

    @model_validator(mode="after")
    def _has_sound_bounds(self) -> Self:
        bounds = [each for each in (self.min_value, self.max_value) if each is not None]
        times = [datetime.fromisoformat(each) for each in bounds if isinstance(each, str)]
        needs_one = self.type in KINDS and "strict_min" in self.kind.takes
        if not bounds and needs_one and (self.kind.scope == "row" or not self.exported):
            raise ValueError(f"{self.type} needs `min_value`, `max_value` or both.")
        if times and self.type in KINDS and self.type not in OF_TIMES:
            raise ValueError(f"the bounds of {self.type} are numbers.")
        if times and (len(times) < len(bounds) or len({each.tzinfo is None for each in times}) > 1):
            raise ValueError("`min_value` and `max_value` must be alike: numbers, times, or times with a zone.")
        if (ordered := times or bounds) != sorted(ordered):
            raise ValueError("`min_value` is above `max_value`.")
        return self


def _texts_in(value: JsonValue) -> Iterator[tuple[str, str]]:
    """Each key that has a text, at any depth."""
    if isinstance(value, dict):
        yield from ((key, each) for key, each in value.items() if isinstance(each, str))
    for each in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from _texts_in(each)
