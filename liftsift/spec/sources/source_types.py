"""The sources of a spec, and the columns that play a part in each."""

from collections.abc import Iterator, Mapping
from typing import Self

from pydantic import model_validator

from liftsift.spec.parsing.field_types import NullValues, Text, Texts, Zone
from liftsift.spec.parsing.where_clause import Expression, Where
from liftsift.spec.sources.location import Location
from liftsift.spec.sources.vendor_presets import PRESETS, VARIANT, PresetName


class Source(Location):
    id: Text | None = None
    """The column that identifies a unit."""
    time: Text | None = None
    """The column with each row's date or time."""
    time_format: Text | None = None
    """A strptime format for `time`, such as %d/%m/%Y, where it cannot be detected."""
    timezone: Zone | None = None
    """The zone of times that state none. The default is the spec's."""
    unique: Texts | None = None
    """Columns that together identify a row. Of rows that agree in all of them, the earliest counts."""
    null_values: NullValues | None = None
    """Values that mean missing: a list for every column, or a list by column."""
    columns: dict[Text, Expression] | None = None
    """New columns by name, each an expression in the language of `where`. One can use those before it."""
    preset: PresetName | None = None
    """A vendor's export. It sets `id`, `time`, `timezone`, `unique` and a column `event`. Other keys override it."""
    experiment: Text | None = None
    """With a `preset` under `units`: the experiment whose exposures and variant to take."""

    @model_validator(mode="before")
    @classmethod
    def _with_its_preset(cls, given: object) -> object:
        if not (isinstance(given, Mapping) and isinstance(name := given.get("preset"), str) and name in PRESETS):
            return given
        preset = PRESETS[name]
        keys = {"id": preset.id, "time": preset.time, "unique": list(preset.unique) or None}
        keys |= {"timezone": "UTC"} if given.get("time", preset.time) else {}
        keys |= {"variant": VARIANT} if given.get("experiment") is not None and "variant" in cls.model_fields else {}
        return {**keys, **given}

    @model_validator(mode="after")
    def _has_a_preset_for_its_experiment(self) -> Self:
        if self.experiment and not self.preset:
            raise ValueError("`experiment` goes with a `preset`. Without one, choose the rows with a `where`.")
        return self

    @property
    def other_id(self) -> str | None:
        """The column with a second id by which a row may belong to a unit."""
        return PRESETS[self.preset].anonymous if self.preset and self.id == PRESETS[self.preset].id else None

    @property
    def key_columns(self) -> list[str]:
        """The columns by which its header can be known."""
        return [name for key in ("id", "time", "variant") if (name := getattr(self, key, None))]


class UnitSource(Source):
    """One row per unit, or a log of exposures."""

    variant: Text = ""
    """The column that names each unit's variant. Only `aa` and `power` can do without it."""
    cluster: Text | None = None
    """The column that was randomised, where that is a group of units such as a school."""
    without: Where | None = None
    """A SQL condition. A unit with any row that meets it is left out."""
    noun: Text | None = None
    """What to call one unit, such as customer. The default comes from a name such as `customer_id`."""


class EventSource(Source):
    """A log with one row per event."""

    id: Text
    """The column that identifies the unit, with the same values as the unit table's."""


class AttributeSource(Source):
    """Facts about units: a row for each, or with a `time` a row for each change."""

    id: Text
    """The column that identifies the unit, with the same values as the unit table's."""


class IdentitySource(Source):
    """A row for each link between a unit and another id."""

    id: Text
    """The column that identifies the unit, with the same values as the unit table's."""
    alias: Text
    """The column with an id by which logs may know that unit."""

    @property
    def other_id(self) -> str:
        return self.alias


def source_problems(
    units: UnitSource,
    events: Mapping[str, EventSource],
    attributes: Mapping[str, AttributeSource],
    identities: IdentitySource | None,
) -> Iterator[tuple[tuple[str, ...], str]]:
    """What is wrong between a spec's sources, and at which key."""
    if attributes and not units.id:
        yield ("units",), "add `id`, the column that joins units to their attributes."
    for name in attributes:
        if name in ("units", "identities", *events):
            yield ("attributes", name), "another source has this name. Give this one another."
    if identities and "identities" in events:
        yield ("events", "identities"), "another source has this name. Give the log another."
