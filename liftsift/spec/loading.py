"""From a path or a mapping to a checked spec."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from liftsift.errors import InputError, suggestion
from liftsift.formatting import quoted
from liftsift.spec import consistency_rules
from liftsift.spec.expectations.suite_files import entries_of, relocated
from liftsift.spec.experiment import Spec
from liftsift.spec.parsing.error_messages import reword
from liftsift.spec.parsing.field_types import as_list
from liftsift.spec.parsing.yaml_document import Document, read_document, refusal
from liftsift.spec.sources.source_types import Source
from liftsift.spec.sources.urls_and_secrets import is_url

SpecSource = str | os.PathLike[str] | Mapping[str, Any]

SHARED_KEYS = ("events", "metrics")


def load_spec(source: SpecSource, *, planning: bool = False) -> Spec:
    """Read and check a spec, or raise InputError. A mapping's paths start from the working directory."""
    path = None
    if isinstance(source, Mapping):
        document, folder, defaults = Document("spec", dict(source)), Path(), {}
    elif isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        document, folder, defaults = read_document(path), path.parent, {"name": path.stem}
    else:
        raise InputError(f"A spec is a path or a mapping, not a {type(source).__name__}.")
    included, entries = _included(document, folder), entries_of(document, folder)
    content = {**defaults, **_merged(document, included), "expectations": [entry.content for entry in entries]}
    try:
        spec = Spec.model_validate(content)
    except ValidationError as error:
        raise refusal(relocated(reword(error, Spec), entries), [document, *included]) from None
    if problems := consistency_rules.problems(spec, planning=planning):
        raise refusal(relocated(problems, entries), [document, *included])
    spec._folder, spec._file = folder, path and path.absolute()
    return spec


def source_at(path: str | None, **keys: object) -> Source:
    try:
        return Source.model_validate({"path": path, **keys})
    except ValidationError as error:
        raise refusal(reword(error, Source), [Document("data", {})]) from None


def _included(document: Document, folder: Path) -> list[Document]:
    names = as_list(document.content.get("include", []))
    if not isinstance(names, list):
        return []  # The model reports it.
    return [_read_shared(folder, Path(str(name))) for name in names]


def _read_shared(folder: Path, name: Path) -> Document:
    shared = read_document(folder / name)
    for key, entries in shared.content.items():
        if key not in SHARED_KEYS:
            hint = suggestion(str(key), SHARED_KEYS, what="keys of an included file")
            raise refusal([((key,), f"unknown key. {hint}")], [shared])
        if not isinstance(entries, dict):
            raise refusal([((key,), "expected keys and values.")], [shared])
    for log in shared.content.get("events", {}).values():
        path = log.get("path") if isinstance(log, dict) else None
        if isinstance(path, str) and not path.startswith("~") and not is_url(path):
            log["path"] = str(name.parent / path)
    return shared


def _merged(document: Document, included: list[Document]) -> dict[str, Any]:
    """The spec's own entries change those of the same name key by key, and an empty one removes it."""
    content = dict(document.content)
    for key in SHARED_KEYS if included else ():
        merged: dict[str, Any] = {}
        for shared in included:
            if twice := sorted(merged.keys() & shared.content.get(key, {}).keys()):
                raise InputError(f"{shared.label}: {quoted(twice[0])} is already defined by another included file.")
            merged |= shared.content.get(key, {})
        own = content.get(key) or {}
        if not isinstance(own, Mapping):
            continue
        for name, entry in own.items():
            if entry is None and name in merged:
                del merged[name]
            elif isinstance(entry, Mapping) and isinstance(merged.get(name), Mapping):
                merged[name] = {**merged[name], **entry}
            else:
                merged[name] = entry
        content[key] = merged
    return content
