"""The sources of a spec, and the columns that play a part in each."""

from liftsift.spec.locations import Location
from liftsift.spec.values import NullValues, Text, Texts, Zone
from liftsift.spec.where import Where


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


class EventSource(Source):
    """A log with one row per event."""

    id: Text
    """The column that identifies the unit, with the same values as the unit table's."""
