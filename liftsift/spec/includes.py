"""Reads the files that a spec includes, and merges them with it key by key."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from liftsift.spec.parsing.field_types import as_list
from liftsift.spec.parsing.yaml_document import Document, build_spec_error, read_document
from liftsift.spec.sources.urls_and_secrets import is_url

SOURCES, NAMED_SOURCES = ("units", "totals", "identities"), ("events", "attributes")
# How many levels below each key are merged. Any other value, such as a list or an `allocation`, is replaced whole.
MERGE_DEPTHS = {
    **dict.fromkeys((*SOURCES, "activation", "alerts", "fdr", "heterogeneity", "safeguards", "spark"), 1),
    **dict.fromkeys((*NAMED_SOURCES, "metrics"), 2),
}
MAX_NESTING = 5


@dataclass(frozen=True)
class Layer:
    """A spec or a file that it includes, with that file's `folder` relative to the spec's."""

    document: Document
    folder: Path


def read_layers(document: Document, spec_folder: Path, folder: Path = Path(), depth: int = 0) -> list[Layer]:
    """Return the files that a document includes, directly or not, and then itself. Later layers take precedence.

    A file that several of those include counts only the first time, so that it undoes nothing that has overridden it.
    """
    layers: list[Layer] = []
    for name in list_includes(document):
        if depth >= MAX_NESTING:
            message = f"files include one another in a circle, or more than {MAX_NESTING} deep. Remove one `include`."
            raise build_spec_error([(("include",), message)], [document])
        path = folder / Path(name).expanduser()
        included = read_document(spec_folder / path)
        if "name" in included.content:
            raise build_spec_error([(("name",), "an included file cannot name an experiment. Remove it.")], [included])
        *nested, own = read_layers(included, spec_folder, path.parent, depth + 1)
        seen = {Path(layer.document.label).resolve() for layer in layers}
        layers += [*(layer for layer in nested if Path(layer.document.label).resolve() not in seen), own]
    return [*layers, Layer(document, folder)]


def list_includes(document: Document) -> list[str]:
    """Return the paths under `include`. If they are not a list of texts, validation of the spec will say so."""
    names = as_list(document.content.get("include") or [])
    return [str(name) for name in names] if isinstance(names, list) else []


def merge_layers(layers: list[Layer]) -> dict[str, Any]:
    """Return the layers' content as one spec. An empty value removes what an earlier layer gave."""
    content: dict[str, Any] = {}
    for layer in layers:
        content = _merge(content, _with_paths_from_spec(layer), MERGE_DEPTHS)
    return content


def _merge(earlier: Mapping[str, Any], later: Mapping[str, Any], depths: Mapping[str, int] | int) -> dict[str, Any]:
    merged = dict(earlier)
    for key, value in later.items():
        depth = depths if isinstance(depths, int) else depths.get(key, 0)
        if value is None and key in merged:
            # A heading with nothing under it, such as `metrics:`, changes nothing.
            if depth < 2:
                del merged[key]
        elif depth and isinstance(value, Mapping) and isinstance(merged.get(key), Mapping):
            merged[key] = _merge(merged[key], value, depth - 1)
        else:
            merged[key] = value
    return merged


def _with_paths_from_spec(layer: Layer) -> dict[str, Any]:
    """Return a layer's content, with its sources' paths relative to the spec instead of to its own file."""

    def rebase(source: Any) -> Any:
        path = source.get("path") if isinstance(source, Mapping) else None
        if layer.folder == Path() or not isinstance(path, str) or path.startswith("~") or is_url(path):
            return source
        return {**source, "path": str(layer.folder / path)}

    content = dict(layer.document.content)
    for key, value in content.items():
        if key in SOURCES:
            content[key] = rebase(value)
        elif key in NAMED_SOURCES and isinstance(value, Mapping):
            content[key] = {name: rebase(source) for name, source in value.items()}
    return content
