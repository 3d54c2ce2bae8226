"""Loads a spec from a YAML file or a mapping, merges in the files that it includes, and validates it."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from liftsift.errors import InputError, suggest_name
from liftsift.formatting import quote
from liftsift.spec import consistency_rules
from liftsift.spec.expectations.suite_files import expand_expectations, relocate_problems
from liftsift.spec.experiment import Spec
from liftsift.spec.parsing.error_messages import describe_validation_error
from liftsift.spec.parsing.field_types import as_list
from liftsift.spec.parsing.yaml_document import Document, build_spec_error, read_document
from liftsift.spec.sources.table_roles import Source
from liftsift.spec.sources.urls_and_secrets import is_url

SpecSource = str | os.PathLike[str] | Mapping[str, Any]

SHARED_KEYS = ("events", "metrics")
"""The keys that an included file may have."""


def load_spec(source: SpecSource, *, planning: bool = False) -> Spec:
    """Read and validate a spec, or raise InputError with the file, line and key of each problem.

    Paths in a mapping are relative to the working directory. With `planning`, the variant and control are optional.
    """
    path = None
    if isinstance(source, Mapping):
        document, folder, defaults = Document("spec", dict(source)), Path(), {}
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        document, folder, defaults = read_document(path), path.parent, {"name": path.stem}
    else:
        raise InputError(f"A spec must be a path or a mapping, not a {type(source).__name__}.")
    included = _read_includes(document, folder)
    expectations = expand_expectations(document, folder)
    content = {**defaults, **_merge_includes(document, included)}
    content["expectations"] = [expectation.content for expectation in expectations]
    try:
        spec = Spec.model_validate(content)
    except ValidationError as error:
        problems = describe_validation_error(error, Spec)
        raise build_spec_error(relocate_problems(problems, expectations), [document, *included]) from None
    if problems := consistency_rules.find_problems(spec, planning=planning):
        raise build_spec_error(relocate_problems(problems, expectations), [document, *included])
    spec._folder = folder
    spec._file = path.absolute() if path else None
    return spec


def build_source(path: str | None, **keys: object) -> Source:
    """Return a validated source for a path and other source keys, for use without a spec, or raise InputError."""
    try:
        return Source.model_validate({"path": path, **keys})
    except ValidationError as error:
        raise build_spec_error(describe_validation_error(error, Source), [Document("data", {})]) from None


def _read_includes(document: Document, folder: Path) -> list[Document]:
    """Read the files that a spec lists under `include`."""
    names = as_list(document.content.get("include", []))
    if not isinstance(names, list):
        return []  # Validation of the model reports this mistake.
    return [_read_included_file(folder, Path(str(name))) for name in names]


def _read_included_file(folder: Path, relative_path: Path) -> Document:
    """Read a file of shared metrics and event logs, and make the logs' paths relative to the including spec."""
    document = read_document(folder / relative_path)
    for key, entries in document.content.items():
        if key not in SHARED_KEYS:
            hint = suggest_name(str(key), SHARED_KEYS, what="keys of an included file")
            raise build_spec_error([((key,), f"unknown key. {hint}")], [document])
        if not isinstance(entries, dict):
            raise build_spec_error([((key,), "expected keys and values.")], [document])
    for event_log in document.content.get("events", {}).values():
        path = event_log.get("path") if isinstance(event_log, dict) else None
        if isinstance(path, str) and not path.startswith("~") and not is_url(path):
            event_log["path"] = str(relative_path.parent / path)
    return document


def _merge_includes(document: Document, included: list[Document]) -> dict[str, Any]:
    """Return a spec's content with the included metrics and event logs merged in.

    An entry in the spec overrides the included entry of the same name key by key, and an empty entry removes it.
    """
    content = dict(document.content)
    if not included:
        return content
    for key in SHARED_KEYS:
        merged = _collect_included_entries(included, key)
        overrides = content.get(key) or {}
        if not isinstance(overrides, Mapping):
            continue
        for name, entry in overrides.items():
            if entry is None and name in merged:
                del merged[name]
            elif isinstance(entry, Mapping) and isinstance(merged.get(name), Mapping):
                merged[name] = {**merged[name], **entry}
            else:
                merged[name] = entry
        content[key] = merged
    return content


def _collect_included_entries(included: list[Document], key: str) -> dict[str, Any]:
    """Return the entries under one key of all included files, or raise InputError if two files define one name."""
    collected: dict[str, Any] = {}
    for document in included:
        entries = document.content.get(key, {})
        if duplicates := sorted(collected.keys() & entries.keys()):
            raise InputError(
                f"{document.label}: {quote(duplicates[0])} is already defined by another included file. Rename one."
            )
        collected |= entries
    return collected
