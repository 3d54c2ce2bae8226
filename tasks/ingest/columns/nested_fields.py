"""Follows a dotted path into a nested column: a struct, a map, a list, or JSON stored as text."""

import json
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

from sqlglot import exp

from liftsift.engine import select, sql
from liftsift.formatting import normalize_name
from liftsift.tasks.ingest.columns.probe_source import Probe
from liftsift.tasks.ingest.values.number_formats import AMBIGUOUS

# The fields that can name an entry of a list. The first two name its `value`, and the others the entry itself.
KEYS, KEYS_OF_ENTRIES = ("key", "name"), ("experiment_id", "experimentId")
# GA4 keeps a value in whichever of these fits it.
SLOTS = ("string_value", "int_value", "double_value", "float_value")
TEXT, MAX_KEYS = "VARCHAR", 1000
_ENTRY = exp.to_identifier("entry")


@dataclass(frozen=True)
class NestedField:
    """A column, or something within one, with DuckDB's name for its `type`. Text may hold JSON.

    It `is_numeral` if any numbers in its text were written by a program.
    """

    probe: Probe
    value: exp.Expr
    type: str
    is_numeral: bool = False

    def at(self, step: str) -> "NestedField | None":
        """Return the part one step further in, or None if no row can have it.

        A list takes one of its keys, or an index from 0.
        """
        if self.fields:
            name = (
                step
                if step in self.fields
                else next((n for n in self.fields if normalize_name(n) == normalize_name(step)), None)
            )
            return (
                None
                if name is None
                else NestedField(self.probe, _field(self.value, name, self.type), self.fields[name])
            )
        if not self.entries:
            return (
                NestedField(self.probe, _field(self.value, step, TEXT), TEXT)
                if isinstance(self._example, dict)
                else None
            )
        if self.entries.key:
            return self.entries.named(step)
        return self.entries.at_position(int(step)) if step.isdecimal() else self.entries.only(step)

    def steps(self) -> list[str]:
        """Return the steps that a path can take from here. Keys are sought in all rows, since one may appear late."""
        if self.fields:
            return list(self.fields)
        if self.entries:
            return self._distinct(self.entries.keys) if self.entries.key else ["0"]
        keys = sql("TRY(json_keys($x))", x=self.value)
        return self._distinct(keys) if isinstance(self._example, dict) else []

    def plain(self) -> "NestedField":
        """Return the part with any typed slots reduced to their one value."""
        names = self.fields or (self._example if isinstance(self._example, dict) else {})
        if not names.keys() & {*SLOTS}:
            return self
        slots = [exp.cast(part.value, TEXT) for slot in SLOTS if (part := self.at(slot))]
        return NestedField(self.probe, exp.Coalesce(this=slots[0], expressions=slots[1:]), TEXT, is_numeral=True)

    def holds_json_decimals(self) -> bool:
        """Return whether some row has a JSON number, such as 12.625, whose point could be taken to mark thousands."""
        if not (isinstance(self.value, exp.Try) and self.value.this.name == "json_extract_string"):
            return False
        kind = _call("json_type", *self.value.this.expressions)
        test = "TRY($kind) = 'DOUBLE' AND regexp_full_match($x, $form)"
        return self.probe.has(sql(test, kind=kind, x=self.value, form=f"-?{AMBIGUOUS}"))

    @property
    def is_certain(self) -> bool:
        """Whether the source's types show that it exists. A key of a map or of JSON is found only by reading rows."""
        return not self.value.find(exp.Lambda, exp.Try)

    @cached_property
    def fields(self) -> dict[str, str]:
        is_struct = self.type.startswith("STRUCT") and self.type.endswith(")")
        return self.probe.types(exp.select(sql("unnest($x)", x=self.value))) if is_struct else {}

    @cached_property
    def entries(self) -> "_Entries | None":
        if self.type.endswith("]"):
            return _Entries(self, self.value)
        if self.type.startswith("MAP"):
            return _Entries(self, _call("map_entries", self.value))
        if not isinstance(self._example, list):
            return None
        return _Entries(self, exp.Try(this=_call("json_extract_string", self.value, "$[*]")))

    @cached_property
    def _example(self) -> object:
        """The first JSON object or array that has anything in it."""
        if self.type not in (TEXT, "JSON"):
            return None
        test = sql(r"regexp_matches($x, '^\s*(\{\s*\x22|\[\s*[^\s\]])') AND json_valid($x)", x=self.value)
        for (text,) in self.probe.rows(select({"x": self.value}).where(test).limit(1)):
            with suppress(ValueError):
                return json.loads(text)
        return None

    def _distinct(self, keys: exp.Expr) -> list[str]:
        query = "SELECT DISTINCT k FROM ($rows) AS keys WHERE k <> '' ORDER BY k LIMIT $most"
        rows = select({"k": sql("unnest($keys)", keys=keys)}).from_(self.probe.view)
        return [key for (key,) in self.probe.rows(sql(query, rows=rows, most=MAX_KEYS))]


@dataclass(frozen=True)
class _Entries:
    """The entries of a list, a map or a JSON array."""

    owner: NestedField
    listed: exp.Expr

    @cached_property
    def first(self) -> NestedField:
        return self.at_position(0)

    @cached_property
    def key(self) -> str | None:
        keys = (*(KEYS if "value" in self._names else ()), *KEYS_OF_ENTRIES)
        return next((name for name in keys if name in self._names), None)

    @property
    def keys(self) -> exp.Expr:
        return sql("list_transform($all, lambda entry: $key)", all=self.listed, key=self._entry_key)

    def named(self, key: str) -> NestedField | None:
        found = sql("list_filter($all, lambda entry: $own = $key)", all=self.listed, own=self._entry_key, key=key)
        entry = NestedField(self.owner.probe, _call("list_extract", found, 1), self.first.type)
        if self.key not in KEYS:
            return entry
        value = _field(entry.value, "value", entry.type)
        return NestedField(self.owner.probe, value, self.first.fields.get("value", TEXT)).plain()

    def at_position(self, place: int) -> NestedField:
        value = _call("list_extract", self.listed, min(place + 1, 2**31))
        return NestedField(self.owner.probe, value, self.owner.probe.types(select({"x": value}))["x"])

    def only(self, step: str) -> NestedField | None:
        """Take a step into a list's first entry, or return None if some row's list has a second."""
        has_more = self.owner.probe.has(sql("len($all) > 1", all=self.listed))
        return None if has_more else self.first.at(step)

    @property
    def _names(self) -> dict[str, object] | dict[str, str]:
        example = self.first._example
        return self.first.fields or (example if isinstance(example, dict) else {})

    @property
    def _entry_key(self) -> exp.Expr:
        return exp.cast(_field(_ENTRY, str(self.key), self.first.type), TEXT)


def _field(value: exp.Expr, name: str, kind: str) -> exp.Expr:
    if kind.startswith("STRUCT"):
        return _call("struct_extract", value, name)
    pointer = "/" + name.replace("~", "~0").replace("/", "~1")
    return exp.Try(this=_call("json_extract_string", value, pointer))


def _call(name: str, *arguments: exp.Expr | str | int) -> exp.Expr:
    """Return a function call exactly as written, since SQLGlot would read a key as part of a JSON path."""
    return exp.Anonymous(this=name, expressions=[exp.convert(argument, copy=True) for argument in arguments])
