"""Models of each type of source: the unit table, event logs, attribute tables and the identity table."""

from collections.abc import Mapping
from typing import Self

from pydantic import model_validator

from liftsift.spec.parsing.field_types import Duration, NullValues, Text, Texts, Zone
from liftsift.spec.parsing.where_clause import Expression, Where, add_membership_condition
from liftsift.spec.sources.location import Location
from liftsift.spec.sources.vendor_presets import PRESETS, VARIANT, PresetName


class Source(Location):
    """A table that a spec reads: its location, its key columns, and how to clean its rows."""

    id: Text | None = None
    """The column that identifies a unit."""
    time: Text | None = None
    """The column that holds each row's date or timestamp."""
    time_format: Text | None = None
    """A strptime format for `time`, such as %d/%m/%Y, if it cannot be detected."""
    timezone: Zone | None = None
    """The time zone of timestamps that do not state one. The default is the spec's `timezone`."""
    unique: Texts | None = None
    """Columns that together identify a row. Of rows that are duplicates in all of them, the earliest is kept."""
    updated_at: Text | None = None
    """With `unique`: the column with the time of each version of a row. The latest up to the as-of time is kept, and
    filters apply to that version.
    """
    settled_after: Duration | None = None
    """Declares that a day's rows never change once it is this old, so that the cache need not check them again."""
    connect_timeout: Duration | None = None
    """How long to wait for a connection to `database`. The default is 2 minutes."""
    read_timeout: Duration | None = None
    """How long to wait for a query's first rows, or for its next ones. The default is an hour."""
    null_values: NullValues | None = None
    """Values that mean missing: one list for all columns, or a list for each column."""
    columns: dict[Text, Expression] | None = None
    """Derived columns by name, each a SQL expression like those in `where`. Each can use the ones before it."""
    preset: PresetName | None = None
    """The vendor whose raw export this is. It sets `id`, `time`, `timezone` and `unique`, unless you set them, and adds
    a column `event`.
    """
    experiment: Text | None = None
    """Under `units`: the experiment to read, from the export of a `preset` or by its value in `experiment_column`."""

    @model_validator(mode="before")
    @classmethod
    def _apply_preset_defaults(cls, raw: object) -> object:
        """Fill in the keys that a vendor `preset` implies. Keys that the user wrote take precedence."""
        if not isinstance(raw, Mapping):
            return raw
        name = raw.get("preset")
        if not (isinstance(name, str) and name in PRESETS):
            return raw
        preset = PRESETS[name]
        defaults = {"id": preset.id, "time": preset.time, "unique": list(preset.unique) or None}
        if raw.get("time", preset.time):
            defaults["timezone"] = "UTC"
        if raw.get("experiment") is not None and "variant" in cls.model_fields:
            defaults["variant"] = VARIANT
        return {**defaults, **raw}

    @model_validator(mode="after")
    def _check_dependent_keys(self) -> Self:
        column = getattr(self, "experiment_column", None)
        if self.experiment and not (self.preset or column):
            raise ValueError("`experiment` needs a `preset`, or under `units` the `experiment_column` that holds it.")
        if self.preset and column:
            raise ValueError("a `preset` already says where the experiment is named. Remove `experiment_column`.")
        if self.updated_at and not self.unique:
            raise ValueError("`updated_at` needs `unique`, to say which rows are versions of each other.")
        return self

    @property
    def row_filter(self) -> str | None:
        """The SQL condition for the rows that count: the `where`, and any selection of one experiment."""
        return self.where

    @property
    def other_id(self) -> str | None:
        """The column with a second id that can link a row to a unit, such as an export's anonymous id."""
        if self.preset and self.id == PRESETS[self.preset].id:
            return PRESETS[self.preset].anonymous
        return None

    @property
    def key_columns(self) -> list[str]:
        """The id, time and variant columns that are set. They identify the header among a file's first lines."""
        return [column for column in (self.id, self.time, getattr(self, "variant", None)) if column]


class UnitSource(Source):
    """The unit table: one row per unit, or an exposure log with one row per exposure."""

    variant: Text = ""
    """The column that names each unit's variant. Required, except for `liftsift aa` and `liftsift power`."""
    experiment_column: Text | None = None
    """The column that names each row's experiment. `experiment` picks the rows, and defaults to the spec's name."""
    cluster: Text | None = None
    """For a cluster-randomised experiment: the column with the group that was randomised, such as a school."""
    strata: Texts | None = None
    """The columns within whose values units were randomised, perhaps in different proportions."""
    without: Where | None = None
    """A SQL condition. A unit is left out if any of its rows meets it."""
    noun: Text | None = None
    """What the report calls one unit, such as customer. The default comes from a column name like `customer_id`."""

    @property
    def row_filter(self) -> str | None:
        if self.experiment_column and self.experiment:
            return add_membership_condition(self.where, self.experiment_column, self.experiment)
        return self.where

    @property
    def strata_columns(self) -> list[str]:
        return self.strata or []


class EventSource(Source):
    """An event log (fact table), with one row per event."""

    id: Text
    """The column that identifies the unit, with the same values as `id` under `units`."""


class AttributeSource(Source):
    """A table of unit attributes: one row per unit or, with `time`, one row per change."""

    id: Text
    """The column that identifies the unit, with the same values as `id` under `units`."""


class IdentitySource(Source):
    """A table with one row for each link between a unit and another id, such as a device id."""

    id: Text
    """The column that identifies the unit, with the same values as `id` under `units`."""
    alias: Text
    """The column with the other id, which event logs may use for that unit."""

    @property
    def other_id(self) -> str:
        return self.alias
