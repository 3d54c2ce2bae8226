"""A spec before it is written out, with what its reader should check."""

from dataclasses import dataclass, field

LOG = "log"

Keys = dict[str, object]


@dataclass(frozen=True)
class Line:
    """One that `is_offered` is left as a comment. One with no `value` is nothing but its `comment`."""

    key: str
    value: object
    comment: str = ""
    is_offered: bool = False


@dataclass(frozen=True)
class Outline:
    """The `source` goes under `units`, or under `totals` if it names its units. `remarks` stand above the metrics.

    With no `variants`, it serves for planning.
    """

    source: list[Line]
    variants: list[str]
    metrics: dict[str, Keys]
    log: list[Line] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)

    @property
    def section(self) -> str:
        return "totals" if any(line.key == "units" for line in self.source) else "units"

    def offered(self, key: str) -> str | None:
        return next((str(line.value) for line in self.source if line.key == key and line.is_offered), None)
