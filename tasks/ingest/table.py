"""A staged source, and what one scan of it found."""

from dataclasses import dataclass, field

from liftsift.engine import Engine, Sql
from liftsift.results import Input
from liftsift.tasks.ingest.connectors.files import File
from liftsift.tasks.ingest.connectors.sieve import Sieve
from liftsift.tasks.ingest.formats.pieces import Pieces
from liftsift.tasks.ingest.scan import Notes
from liftsift.tasks.ingest.values.columns import Column


@dataclass(frozen=True)
class Counts:
    """`absent` counts the rows that lack each key column, and `incomplete` those that lack any.

    `first` and `last` are the earliest and latest of the `timed` rows. `idle` has the filters that no row passes.
    For a log, `gaps` counts the rows with no value, by a metric's column and filter.
    """

    rows: int = 0
    broken: int = 0
    absent: dict[str, int] = field(default_factory=dict)
    incomplete: int = 0
    first: int | None = None
    last: int | None = None
    timed: int = 0
    idle: list[str] = field(default_factory=list)
    gaps: dict[tuple[str, str | None], int] = field(default_factory=dict)


@dataclass(frozen=True)
class Placed:
    """The times of the `first` and `last` event of the cohort in a log, and the number of `units` that have any.

    `alike` counts the events that may repeat another, and `strangers` those of other ids.
    """

    first: int | None = None
    last: int | None = None
    units: int = 0
    strangers: int = 0
    alike: int = 0


@dataclass(frozen=True)
class AsStored:
    """Where Arrow can read a large table's `variant` and `numbers` without the engine. They go by staged names."""

    pieces: Pieces
    variant: Column
    numbers: dict[str, str]


@dataclass(frozen=True)
class Table:
    """Later stages never see the user's column names in SQL.

    It has `id` and `variant` and `cluster` (text), `moment` (microseconds) and `day`, each NULL where the spec names no
    column. A log has `row_hash`, and `alike`, a short hash of just the columns that are read.
    `key` names the id in its cheapest form: `id`, or `whole_id` for integers.
    `numbers`, `labels` and `filters` map the user's columns and conditions to the rest. `whole` has the rows that pass
    the source's own `where`, and `name` those of them in the span, for which the `sieve` chose what to open. A `lazy`
    one is a view, so its `files` are read again by every query. `near_misses` are values that a filter passes over for
    their case alone.
    """

    name: str
    label: str
    input: Input
    whole: str
    key: str
    numbers: dict[str, str]
    labels: dict[str, str]
    filters: dict[str, str]
    categories: list[str]
    times: str | None
    date_only: bool
    lazy: bool
    files: list[File]
    notes: Notes
    near_misses: list[str]
    sieve: Sieve | None
    as_stored: AsStored | None
    counts: Counts = field(default_factory=Counts)
    placed: Placed = field(default_factory=Placed)

    @property
    def rows(self) -> int:
        return self.counts.rows

    def store(self, engine: Engine, name: str, query: Sql) -> None:
        """Keep a query on this table's rows as a copy, or if the table is lazy as another view."""
        (engine.view if self.lazy else engine.table)(name, query)

    def passes(self, where: str | None) -> str:
        return self.filters[where] if where else "TRUE"

    def link(self, other: "Table") -> str:
        """The column on which to join another table."""
        return self.key if self.key == other.key else "id"

    def before(self, engine: Engine, cutoff: int) -> tuple[int | None, int | None, int]:
        """The first and last time before a cutoff, and the number of such rows."""
        if self.counts.last is None or self.counts.last < cutoff:
            return self.counts.first, self.counts.last, self.counts.timed
        return engine.row(f"SELECT min(moment), max(moment), count(*) FROM {self.name} WHERE moment < {cutoff}")

    def goes_on(self, engine: Engine, side: str) -> bool:
        """Whether it has rows "before" or "after" those in its span."""
        if self.sieve and side in self.sieve.beyond:
            return True
        beyond = f"moment < {self.counts.first}" if side == "before" else f"moment > {self.counts.last}"
        return self.name != self.whole and bool(engine.rows(f"SELECT 1 FROM {self.whole} WHERE {beyond} LIMIT 1"))
