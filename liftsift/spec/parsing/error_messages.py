"""Pydantic's errors, reworded for the person who wrote the spec."""

import re
from collections.abc import Iterator
from typing import get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from liftsift.errors import suggestion
from liftsift.formatting import quoted
from liftsift.spec.consistency_rules import Key, Problem

SHAPES = {
    "model_type": "keys and values",
    "dict_type": "keys and values",
    "list_type": "a list, such as [a, b]",
    "string_type": "text",
    "float_parsing": "a number",
    "float_type": "a number",
    "int_parsing": "a whole number",
    "bool_parsing": "true or false",
}


def reword(error: ValidationError, root: type[BaseModel]) -> list[Problem]:
    details = error.errors()
    # A misspelt key also leaves the real one missing, and one message is enough for both.
    misspelt = {detail["loc"][:-1] for detail in details if detail["type"] == "extra_forbidden"}
    return [
        (tuple(step for step in detail["loc"] if str(step).strip()), _message(detail, root))
        for detail in details
        if not (detail["type"] == "missing" and detail["loc"][:-1] in misspelt)
        and detail["type"] != "default_factory_not_called"
    ]


def _message(detail: ErrorDetails, root: type[BaseModel]) -> str:
    kind, key, given = detail["type"], detail["loc"], detail["input"]
    if kind == "extra_forbidden":
        return f"unknown key. {suggestion(str(key[-1]), _keys_at(root, key[:-1]), what='keys here')}"
    if kind == "missing":
        return "this key is required."
    if kind == "too_long":
        return f"this can have at most {detail['ctx']['max_length']:,} entries."
    if kind == "value_error":
        return str(detail["ctx"]["error"])
    if kind == "literal_error":
        choices = re.findall(r"'([\w.,]+)'(?=,| or|$)", detail["ctx"]["expected"])
        return f"{quoted(given)} is not a choice. {suggestion(str(given), choices, what='choices')}"
    expected = f"expected {SHAPES[kind]}" if kind in SHAPES else detail["msg"].replace("Input should", "this should")
    if given is None:
        return f"{expected}, but it is empty."
    secret = key[0] in ("alerts", "spark") or "storage_options" in key
    return (
        f"{expected}, not {quoted(given)}." if isinstance(given, str | float | int) and not secret else f"{expected}."
    )


def _keys_at(model: type[BaseModel], key: Key) -> list[str]:
    steps = iter(key)
    for step in steps:
        annotation = model.model_fields[str(step)].annotation
        if step in ("events", "attributes", "metrics", "expectations", "phases", "exclude", "funnel"):
            next(steps, None)
        model = next(_sections(annotation))
    return list(model.model_fields)


def _sections(annotation: object) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for part in get_args(annotation):
        yield from _sections(part)
