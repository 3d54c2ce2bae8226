"""Expands the Great Expectations suites that a spec lists under `expectations` into single expectations."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import Field, JsonValue, ValidationError

from liftsift.errors import InputError, suggest_name
from liftsift.formatting import escape_control_characters, quote
from liftsift.spec.consistency_rules import KeyPath, Problem
from liftsift.spec.parsing.error_messages import describe_validation_error
from liftsift.spec.parsing.field_types import Section, Text, Texts
from liftsift.spec.parsing.yaml_document import Document, build_spec_error, read_document

EXPECTATIONS = "expectations"
MAX_SUITE_BYTES = 50_000_000
PARAMETER_KEYS = ("evaluation_parameters", "suite_parameters")
# A spec's scalars are read as text, but under these keys the number 1 and the text "1" differ.
KEYS_WITH_TYPED_VALUES = (
    "kwargs",
    "row_condition",
    "json_schema",
    "partition_object",
    "quantile_ranges",
    "suite",
    EXPECTATIONS,
    *PARAMETER_KEYS,
)


class Suite(Section):
    """An expectation suite exported from Great Expectations."""

    suite: Text | dict[str, Any] | list[Any]
    """The path of the suite's JSON file, or the suite's content."""
    source: Text | None = None
    """The source to check: `units`, which is the default, or the name of an event log under `events`."""
    severity: Text | None = Field(None, pattern="^(critical|warning|info)$")
    """Replaces the severity of every expectation in the suite."""
    suite_parameters: dict[str, JsonValue] = Field(default_factory=dict)
    """Values for the suite's `$PARAMETER` placeholders. They add to or replace the values in the suite."""
    skip: Texts = Field(default_factory=list)
    """Types of expectation to leave out."""


@dataclass(frozen=True)
class RawExpectation:
    """One expectation that is not yet validated, and where the user wrote it."""

    content: object
    key: KeyPath
    """The path in the spec of this expectation, or of the suite that holds it."""
    location_in_suite: str | None = None
    """Such as "suite.json, expectation 2". None if the expectation is written in the spec itself."""

    def locate_problem(self, inner_key: KeyPath, message: str) -> Problem:
        """Return a problem with one of this expectation's keys, pointing at the spec and any suite that holds it."""
        if not self.location_in_suite or inner_key == ("source",):
            return (*self.key, *inner_key), message
        location = self.location_in_suite
        if inner_key and inner_key != ("type",):
            location += f", key `{escape_control_characters('.'.join(map(str, inner_key)))}`"
        return self.key, f"{location}: {message}"


def expand_expectations(document: Document, folder: Path) -> list[RawExpectation]:
    """Return a spec's expectations as a flat list, with each suite replaced by the expectations in it."""
    section = document.content.get(EXPECTATIONS)
    if section is None:
        return []
    if not isinstance(section, list | tuple):
        return list(_expand_entry(document, folder, (EXPECTATIONS,), section))
    expectations: list[RawExpectation] = []
    for index, entry in enumerate(section):
        expectations += _expand_entry(document, folder, (EXPECTATIONS, index), entry)
    return expectations


def relocate_problems(problems: list[Problem], expectations: list[RawExpectation]) -> list[Problem]:
    """Point problems with the flat list of expectations at the keys that the user wrote, and drop duplicates."""
    relocated = []
    for key, message in problems:
        if len(key) > 1 and key[0] == EXPECTATIONS and isinstance(key[1], int):
            relocated.append(expectations[key[1]].locate_problem(key[2:], message))
        else:
            relocated.append((key, message))
    return list(dict.fromkeys(relocated))


def _export_if_library_object(value: Any) -> Any:
    """Convert a Great Expectations suite or expectation, which a spec given in Python may hold, to its JSON form."""
    value = getattr(value, "configuration", value)
    return value.to_json_dict() if hasattr(value, "to_json_dict") else value


def _expand_entry(document: Document, folder: Path, key: KeyPath, entry: object) -> Iterator[RawExpectation]:
    """Yield the expectations in one entry of `expectations`, which is an expectation, a suite or a suite's path."""
    entry = _export_if_library_object(entry)
    if isinstance(entry, Mapping):
        entry = {
            name: document.restore_types((*key, name), value) if name in KEYS_WITH_TYPED_VALUES else value
            for name, value in entry.items()
        }
    if isinstance(entry, str | os.PathLike) or (isinstance(entry, dict) and EXPECTATIONS in entry):
        entry = {"suite": entry}
    if isinstance(entry, dict) and "suite" in entry:
        yield from _expand_suite(document, folder, key, entry)
    else:
        yield _substitute_parameters(document, RawExpectation(entry, key), {})


def _expand_suite(document: Document, folder: Path, key: KeyPath, entry: dict[str, Any]) -> Iterator[RawExpectation]:
    """Yield a suite's expectations, with the spec's `source`, `severity`, `skip` and parameters applied."""
    try:
        suite = Suite.model_validate({**entry, "suite": _export_if_library_object(entry["suite"])})
    except ValidationError as error:
        problems = [((*key, *inner_key), message) for inner_key, message in describe_validation_error(error, Suite)]
        raise build_spec_error(problems, [document]) from None
    try:
        label, content = _read_suite(folder, suite)
    except InputError as error:
        raise build_spec_error([(key, str(error))], [document]) from None
    parameters: dict[str, object] = {}
    for parameter_key in PARAMETER_KEYS:
        parameters |= content.get(parameter_key) or {}
    parameters |= suite.suite_parameters
    overrides = suite.model_dump(include={"source", "severity"}, exclude_none=True)
    for number, expectation in enumerate(content[EXPECTATIONS], 1):
        type_name = None
        if isinstance(expectation, dict):
            type_name = expectation.get("type", expectation.get("expectation_type"))
        if type_name in suite.skip:
            continue
        location = f"{label}, expectation {number}"
        if type_name:
            location += f" ({escape_control_characters(str(type_name))})"
        overridden = expectation | overrides if isinstance(expectation, dict) else expectation
        yield _substitute_parameters(document, RawExpectation(overridden, key, location), parameters)


def _read_suite(folder: Path, suite: Suite) -> tuple[str, dict[str, Any]]:
    """Return a suite's name for messages and its content, from its file or from the spec, or raise InputError."""
    label, content = "the suite", suite.suite
    if isinstance(content, str):
        path = folder / Path(content).expanduser()
        label, content = str(path), _parse_suite_file(path)
    if isinstance(content, list):
        content = {EXPECTATIONS: content}
    if not isinstance(content, dict) or not isinstance(content.get(EXPECTATIONS), list):
        raise InputError(
            f"{label}: this has no list of `expectations`. "
            "Export the suite from Great Expectations by saving `suite.to_json_dict()` as JSON."
        )
    for key in PARAMETER_KEYS:
        if not isinstance(content.get(key) or {}, dict):
            raise InputError(f"{label}: {key}: expected keys and values.")
    return label, content


def _parse_suite_file(path: Path) -> Any:
    """Return the content of a suite's JSON or YAML file, or raise InputError."""
    if path.suffix.lower() in (".yaml", ".yml"):
        document = read_document(path)
        return document.restore_types((), document.content)
    try:
        if path.stat().st_size > MAX_SUITE_BYTES:
            raise InputError(f"{path}: this file is too large to be an expectation suite.")
        return json.loads(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: the file cannot be read: {error.strerror}.") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not valid JSON: {error.msg}.") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path}: this is not a JSON file. If it is, save it as UTF-8.") from None


def _substitute_parameters(
    document: Document, expectation: RawExpectation, parameters: Mapping[str, object]
) -> RawExpectation:
    """Replace each `$PARAMETER` argument of an expectation with its value, or raise InputError if it has none.

    A formula such as `now()` is not evaluated. It is looked up like any other parameter name.
    """

    def resolve(key: str, argument: object) -> object:
        """Return an argument as it is, or the value of the parameter that it names."""
        if not (isinstance(argument, Mapping) and "$PARAMETER" in argument):
            return argument
        name = str(argument["$PARAMETER"])
        if name in parameters:
            return parameters[name]
        if f"$PARAMETER.{name}" in argument:
            return argument[f"$PARAMETER.{name}"]
        if expectation.location_in_suite:
            fix = "Give it one under `suite_parameters`, next to `suite`."
        else:
            fix = "Replace the parameter with its value."
        message = f"the parameter {quote(name)} has no value. {fix} {suggest_name(name, parameters, what='parameters')}"
        raise build_spec_error([expectation.locate_problem((key,), message)], [document])

    content = expectation.content
    if not (isinstance(content, dict) and isinstance(content.get("kwargs"), Mapping)):
        return expectation
    kwargs = {key: resolve(key, argument) for key, argument in content["kwargs"].items()}
    return replace(expectation, content=content | {"kwargs": kwargs})
