"""The contents of a draft spec, with its comments, before it is written out as YAML."""

from dataclasses import dataclass, field

# The name that a draft gives to its one event log, under `events`.
EVENT_LOG_NAME = "log"

MetricKeys = dict[str, object]


@dataclass(frozen=True)
class SpecLine:
    """One `key: value  # comment` line of a draft. If the value is None, only the comment is written."""

    key: str
    value: object
    comment: str = ""
    is_commented_out: bool = False
    """Whether the line is only a suggestion, for the user to uncomment."""


@dataclass(frozen=True)
class SpecOutline:
    """What a draft spec will say about its data and metrics."""

    source: list[SpecLine]
    """The lines of the `units` or `totals` section."""
    variants: list[str]
    """Empty if the data has no experiment. The spec can then be used only for A/A tests and power analysis."""
    metrics: dict[str, MetricKeys]
    event_log: list[SpecLine] = field(default_factory=list)
    metric_notes: list[str] = field(default_factory=list)
    """Comments to write above the metrics."""
    primary: str | None = None
    """The one metric that decides the verdict. The others are secondary."""

    @property
    def source_section(self) -> str:
        """The spec key for the source: "totals" if one of its columns counts units, and otherwise "units"."""
        return "totals" if any(line.key == "units" for line in self.source) else "units"

    def get_commented_out_value(self, key: str) -> str | None:
        """Return the value that a commented-out line of the source suggests for a key, if there is such a line."""
        return next((str(line.value) for line in self.source if line.key == key and line.is_commented_out), None)
