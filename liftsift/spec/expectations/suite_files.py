"""A spec's `expectations`, with each suite that it names replaced by that suite's entries."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import Field, JsonValue, ValidationError

from liftsift.errors import InputError, suggestion
from liftsift.formatting import printable, quoted
from liftsift.spec.consistency_rules import Key, Problem
from liftsift.spec.parsing.error_messages import reword
from liftsift.spec.parsing.field_types import Section, Text, Texts
from liftsift.spec.parsing.yaml_document import Document, read_document, refusal

KEY = "expectations"
LARGEST_SUITE = 50_000_000
PARAMETERS = ("evaluation_parameters", "suite_parameters")
# Under these keys, 1 and "1" differ.
TYPED = ("kwargs", "row_condition", "json_schema", "partition_object", "quantile_ranges", KEY, "suite", *PARAMETERS)


class Suite(Section):
    """A suite exported from Great Expectations."""

    suite: Text | dict[str, Any] | list[Any]
    """Its JSON file."""
    source: Text | None = None
    """The source that it is about: `units`, which is the default, or a key of `events`."""
    severity: Text | None = Field(None, pattern="^(critical|warning|info)$")
    """Replaces that of each of its expectations."""
    suite_parameters: dict[str, JsonValue] = Field(default_factory=dict)
    """Values for its `$PARAMETER`s, in addition to its own."""
    skip: Texts = Field(default_factory=list)
    """Types of expectation to leave out."""


@dataclass(frozen=True)
class Entry:
    """`key` is where the spec asks for it. One from a suite also has a `place` there."""

    content: object
    key: Key
    place: str | None = None

    def problem(self, within: Key, message: str) -> Problem:
        if not self.place or within == ("source",):
            return (*self.key, *within), message
        return self.key, ": ".join(filter(None, (self.place, printable(".".join(map(str, within))), message)))


def entries_of(document: Document, folder: Path) -> list[Entry]:
    given = document.content.get(KEY)
    listed: list[tuple[Key, object]] = (
        [((KEY, index), each) for index, each in enumerate(given)]
        if isinstance(given, list | tuple)
        else [((KEY,), given)] * (given is not None)
    )
    return [entry for key, each in listed for entry in _expanded(document, folder, key, _exported(each))]


def relocated(problems: list[Problem], entries: list[Entry]) -> list[Problem]:
    """Problems with the expanded list, at the keys that the user wrote."""
    found = [
        entries[key[1]].problem(key[2:], message)
        if key[1:] and key[0] == KEY and isinstance(key[1], int)
        else (key, message)
        for key, message in problems
    ]
    return list(dict.fromkeys(found))


def _exported(given: Any) -> Any:
    """A Python mapping may hold the library's own suites and expectations."""
    given = getattr(given, "configuration", given)
    return given.to_json_dict() if hasattr(given, "to_json_dict") else given


def _expanded(document: Document, folder: Path, key: Key, given: object) -> Iterator[Entry]:
    if isinstance(given, Mapping):
        given = {name: document.typed((*key, name), each) if name in TYPED else each for name, each in given.items()}
    if isinstance(given, str | os.PathLike) or (isinstance(given, dict) and KEY in given):
        given = {"suite": given}
    if not (isinstance(given, dict) and "suite" in given):
        yield _filled(document, Entry(given, key), {})
        return
    try:
        suite = Suite.model_validate({**given, "suite": _exported(given["suite"])})
    except ValidationError as error:
        raise refusal([((*key, *within), text) for within, text in reword(error, Suite)], [document]) from None
    try:
        label, content = _read(folder, suite)
    except InputError as error:
        raise refusal([(key, str(error))], [document]) from None
    parameters = {name: value for each in PARAMETERS for name, value in (content.get(each) or {}).items()}
    overrides = suite.model_dump(include={"source", "severity"}, exclude_none=True)
    for number, each in enumerate(content[KEY], 1):
        kind = each.get("type", each.get("expectation_type")) if isinstance(each, dict) else None
        if kind not in suite.skip:
            place = f"{label}, expectation {number}" + f" ({printable(str(kind))})" * bool(kind)
            entry = Entry(each | overrides if isinstance(each, dict) else each, key, place)
            yield _filled(document, entry, parameters | suite.suite_parameters)


def _read(folder: Path, suite: Suite) -> tuple[str, dict[str, Any]]:
    label, content = "the suite", suite.suite
    if isinstance(content, str):
        path = folder / Path(content).expanduser()
        label, content = str(path), _parsed(path)
    whole = {KEY: content} if isinstance(content, list) else content
    if not isinstance(whole, dict) or not isinstance(whole.get(KEY), list):
        raise InputError(f"{label}: this has no list of `expectations`. Save the JSON of `suite.to_json_dict()`.")
    if wrong := [each for each in PARAMETERS if not isinstance(whole.get(each) or {}, dict)]:
        raise InputError(f"{label}: {wrong[0]}: expected keys and values.")
    return label, whole


def _parsed(path: Path) -> Any:
    if path.suffix.lower() in (".yaml", ".yml"):
        document = read_document(path)
        return document.typed((), document.content)
    try:
        if path.stat().st_size > LARGEST_SUITE:
            raise InputError(f"{path}: this is too large to be a suite.")
        return json.loads(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file.") from None
    except OSError as error:
        raise InputError(f"{path}: the file cannot be read: {error.strerror}.") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: this is not valid JSON: {error.msg}.") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path}: this is not a JSON file. If it is, save it as UTF-8.") from None


def _filled(document: Document, entry: Entry, parameters: Mapping[str, object]) -> Entry:
    """With a value for each argument that is a `$PARAMETER`. A formula is only a name here."""

    def value(key: str, given: object) -> object:
        if not (isinstance(given, Mapping) and "$PARAMETER" in given):
            return given
        name = str(given["$PARAMETER"])
        if name in parameters or f"$PARAMETER.{name}" in given:
            return parameters.get(name, given.get(f"$PARAMETER.{name}"))
        hint = suggestion(name, parameters, what="parameters")
        mend = "Give it under `suite_parameters`, beside `suite`" if entry.place else "Write the value in its place"
        raise refusal([entry.problem((key,), f"the parameter {quoted(name)} has no value. {mend}. {hint}")], [document])

    if not (isinstance(content := entry.content, dict) and isinstance(content.get("kwargs"), Mapping)):
        return entry
    return replace(
        entry, content=content | {"kwargs": {key: value(key, each) for key, each in content["kwargs"].items()}}
    )
