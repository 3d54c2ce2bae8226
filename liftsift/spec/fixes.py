"""Changes to a spec that fix a data-quality problem.

A fix has three uses: a check's message suggests it, the sensitivity analysis applies it, and `liftsift init` drafts it.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import yaml
from pydantic import BaseModel, TypeAdapter

from liftsift.formatting import escape_control_characters, join_names, quote
from liftsift.spec.experiment import UNITS, Spec

ENTRY_NOUNS = {"events": "the event log", "attributes": "the table", "metrics": "the metric"}


@dataclass(frozen=True)
class SpecFix:
    """A new value for one key of a spec."""

    path: tuple[str, ...]
    """The section that holds the key, such as `("events", "orders")`. It is empty for a top-level key."""
    key: str
    value: object
    """The value as it would be written in the spec, before validation."""
    guess: bool = False
    """Whether the data cannot confirm that the fix is right, so that only the user can."""

    @classmethod
    def of_source(cls, source: str, key: str, value: object, *, guess: bool = False) -> "SpecFix":
        """Return a fix that sets a key of the unit table or of an event log."""
        return cls((UNITS,) if source == UNITS else ("events", source), key, value, guess)

    @classmethod
    def of_null_values(cls, spec: Spec, source: str, values: dict[str, list[str]]) -> "SpecFix":
        """Return a fix that adds values, given by column, to a source's `null_values`, and keeps the existing ones."""
        existing = spec.sources[source].null_values or {}
        path = (source,) if source == spec.main_source else ("events", source)
        if isinstance(existing, list):
            added = [value for column_values in values.values() for value in column_values]
            return cls(path, "null_values", existing + added)
        extended = {column: existing.get(column, []) + column_values for column, column_values in values.items()}
        return cls(path, "null_values", existing | extended)

    @property
    def line(self) -> str:
        """The fix as a line of YAML, such as `unique: order_id`."""
        return f"{self.key}: {fixes_to_yaml(self.value)}"

    @property
    def place(self) -> str:
        """A phrase that says where the line goes, such as 'for the metric "revenue"'. Empty for a top-level key."""
        if not self.path:
            return ""
        if len(self.path) == 1:
            return f"under `{self.path[0]}`"
        section, name = self.path[:2]
        return f"for {ENTRY_NOUNS[section]} {quote(name)}"


def describe_fixes(fixes: Iterable[SpecFix]) -> str:
    """Return a phrase that lists fixes for a message, such as '`unique: order_id` for the event log "orders"'."""
    phrases = [f"`{escape_control_characters(fix.line)}` {fix.place}".strip() for fix in fixes]
    return join_names(dict.fromkeys(phrases), most=3)


def apply_fixes(spec: Spec, fixes: Iterable[SpecFix]) -> Spec:
    """Return a copy of the spec with the fixes applied."""
    for fix in merge_fixes(fixes):
        spec = _apply_at_path(spec, fix.path, fix)
    # A spec with totals also exposes that source as `units`, so a fix to one must reach the other.
    return spec.model_copy(update={UNITS: spec.totals}) if spec.totals else spec


def merge_fixes(fixes: Iterable[SpecFix]) -> list[SpecFix]:
    """Return one fix for each key. Values that are mappings are merged, and in any conflict the first fix wins."""
    fixes_by_key: dict[tuple[str, ...], SpecFix] = {}
    for fix in fixes:
        full_key = (*fix.path, fix.key)
        first = fixes_by_key.setdefault(full_key, fix)
        if isinstance(first.value, dict) and isinstance(fix.value, dict):
            fixes_by_key[full_key] = replace(first, value=fix.value | first.value)
    return list(fixes_by_key.values())


def _apply_at_path(section: Any, path: tuple[str, ...], fix: SpecFix) -> Any:
    """Return a copy of a model or dict in which the section at `path` has the fix's value, validated for its field."""
    if not path:
        field_type: Any = type(section).model_fields[fix.key].rebuild_annotation()
        return section.model_copy(update={fix.key: TypeAdapter(field_type).validate_python(fix.value)})
    name, rest = path[0], path[1:]
    if isinstance(section, BaseModel):
        return section.model_copy(update={name: _apply_at_path(getattr(section, name), rest, fix)})
    return {**section, name: _apply_at_path(section[name], rest, fix)}


def fixes_to_yaml(value: object) -> str:
    """Format a value as one line of YAML, with quotes only where they are needed."""
    if isinstance(value, Mapping):
        entries = ", ".join(f"{fixes_to_yaml(key)}: {fixes_to_yaml(item)}" for key, item in value.items())
        return "{" + entries + "}"
    if isinstance(value, list):
        return f"[{', '.join(map(fixes_to_yaml, value))}]"
    text = str(value)
    if re.fullmatch(r"-?[\w./][\w./ -]*(?<! )", text) and text not in ("null", "Null", "NULL"):
        return text
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=1_000_000).strip()
