"""Rewrites pydantic's validation errors as messages for the person who wrote the spec."""

import re
from collections.abc import Iterator
from typing import get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from liftsift.errors import suggest_name
from liftsift.formatting import quote
from liftsift.spec.consistency_rules import KeyPath, Problem

EXPECTED_BY_ERROR_TYPE = {
    "model_type": "keys and values",
    "dict_type": "keys and values",
    "list_type": "a list, such as [a, b]",
    "string_type": "text",
    "float_parsing": "a number",
    "float_type": "a number",
    "int_parsing": "a whole number",
    "bool_parsing": "true or false",
}


COLLECTION_KEYS = ("events", "attributes", "metrics", "expectations", "phases", "exclude", "funnel")
"""Keys that hold several sections, so that the next step of a key path is a name or an index, not a field."""


def describe_validation_error(error: ValidationError, model: type[BaseModel]) -> list[Problem]:
    """Return the key path and a plain message for each mistake that pydantic found while validating `model`."""
    details = error.errors()
    sections_with_unknown_keys = {detail["loc"][:-1] for detail in details if detail["type"] == "extra_forbidden"}
    problems = []
    for detail in details:
        # A misspelt key also leaves the real key missing, and one message is enough for both.
        is_misspelt = detail["type"] == "missing" and detail["loc"][:-1] in sections_with_unknown_keys
        # pydantic also reports each default that it could not compute because of another mistake.
        if is_misspelt or detail["type"] == "default_factory_not_called":
            continue
        # pydantic adds the tag of a union's branch to the path. Our tags are blank, so that they can be dropped here.
        key = tuple(step for step in detail["loc"] if str(step).strip())
        problems.append((key, _describe_mistake(detail, model)))
    return problems


def _describe_mistake(detail: ErrorDetails, model: type[BaseModel]) -> str:
    """Return the message for one of pydantic's errors. It never quotes a value that may be a secret."""
    error_type, key, value = detail["type"], detail["loc"], detail["input"]
    if error_type == "extra_forbidden":
        return f"unknown key. {suggest_name(str(key[-1]), _list_valid_keys(model, key[:-1]), what='keys here')}"
    if error_type == "missing":
        return "this key is required."
    if error_type == "too_long":
        return f"this can have at most {detail['ctx']['max_length']:,} entries."
    if error_type == "value_error":
        return str(detail["ctx"]["error"])
    if error_type == "literal_error":
        choices = re.findall(r"'([\w.,]+)'(?=,| or|$)", detail["ctx"]["expected"])
        return f"{quote(value)} is not a valid choice. {suggest_name(str(value), choices, what='choices')}"
    if error_type in EXPECTED_BY_ERROR_TYPE:
        expected = f"expected {EXPECTED_BY_ERROR_TYPE[error_type]}"
    else:
        expected = detail["msg"].replace("Input should", "this should")
    if value is None:
        return f"{expected}, but it is empty."
    may_be_secret = key[0] in ("alerts", "spark") or "storage_options" in key
    if isinstance(value, str | float | int) and not may_be_secret:
        return f"{expected}, not {quote(value)}."
    return f"{expected}."


def _list_valid_keys(model: type[BaseModel], section_path: KeyPath) -> list[str]:
    """Return the keys that are allowed in the section at a path within a model."""
    steps = iter(section_path)
    for step in steps:
        annotation = model.model_fields[str(step)].annotation
        if step in COLLECTION_KEYS:
            next(steps, None)
        model = next(_find_models(annotation))
    return list(model.model_fields)


def _find_models(annotation: object) -> Iterator[type[BaseModel]]:
    """Yield the pydantic models within a type annotation, such as `Metric` in `dict[str, Metric]`."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for part in get_args(annotation):
        yield from _find_models(part)
