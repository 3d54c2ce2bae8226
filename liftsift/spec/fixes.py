"""Changes to a spec that mend a fault in its data. Each serves the message, the second reading and `init`."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import yaml
from pydantic import BaseModel, TypeAdapter

from liftsift.formatting import listing, printable, quoted
from liftsift.spec.experiment import UNITS, Spec


@dataclass(frozen=True)
class Mend:
    """A `value`, as a spec would have it, for a `key` of the section at `path`. Only a user can confirm a `guess`."""

    path: tuple[str, ...]
    key: str
    value: object
    guess: bool = False

    @classmethod
    def of_source(cls, source: str, key: str, value: object, *, guess: bool = False) -> "Mend":
        return cls((UNITS,) if source == UNITS else ("events", source), key, value, guess)

    @classmethod
    def of_null_values(cls, spec: Spec, source: str, values: dict[str, list[str]]) -> "Mend":
        """Some more of them, by column."""
        given = spec.sources[source].null_values or {}
        path = (source,) if source == spec.main_source else ("events", source)
        if isinstance(given, list):
            return cls(path, "null_values", [*given, *(each for own in values.values() for each in own)])
        return cls(path, "null_values", given | {k: [*given.get(k, ()), *own] for k, own in values.items()})

    @property
    def line(self) -> str:
        return f"{self.key}: {as_yaml(self.value)}"

    @property
    def place(self) -> str:
        kinds = {"events": "the log", "attributes": "the table", "metrics": "the metric"}
        if len(self.path) > 1:
            return f"for {kinds[self.path[0]]} {quoted(self.path[1])}"
        return f"under `{self.path[0]}`" if self.path else ""


def told(mends: Iterable[Mend]) -> str:
    """Such as: `unique: order_id` for the log "orders"."""
    return listing(dict.fromkeys(f"`{printable(mend.line)}` {mend.place}".strip() for mend in mends), most=3)


def mended(spec: Spec, mends: Iterable[Mend]) -> Spec:
    for mend in combined(mends):
        spec = _changed(spec, mend.path, mend)
    return spec.model_copy(update={UNITS: spec.totals}) if spec.totals else spec


def combined(mends: Iterable[Mend]) -> list[Mend]:
    """One for each key. Values by column are joined, and of others the first stands."""
    found: dict[tuple[str, ...], Mend] = {}
    for mend in mends:
        first = found.setdefault((*mend.path, mend.key), mend)
        if isinstance(first.value, dict) and isinstance(mend.value, dict):
            found[*mend.path, mend.key] = replace(first, value=mend.value | first.value)
    return list(found.values())


def _changed(part: Any, path: tuple[str, ...], mend: Mend) -> Any:
    if not path:
        kind: Any = type(part).model_fields[mend.key].rebuild_annotation()
        return part.model_copy(update={mend.key: TypeAdapter(kind).validate_python(mend.value)})
    if isinstance(part, BaseModel):
        return part.model_copy(update={path[0]: _changed(getattr(part, path[0]), path[1:], mend)})
    return {**part, path[0]: _changed(part[path[0]], path[1:], mend)}


def as_yaml(value: object) -> str:
    """On one line, with quotes only where they are needed."""
    if isinstance(value, Mapping):
        return f"{{{', '.join(f'{as_yaml(key)}: {as_yaml(each)}' for key, each in value.items())}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(as_yaml, value))}]"
    text = str(value)
    if re.fullmatch(r"-?[\w./][\w./ -]*(?<! )", text) and text not in ("null", "Null", "NULL"):
        return text
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=1_000_000).strip()
