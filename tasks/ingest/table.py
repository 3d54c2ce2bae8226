"""A staged source, and what one scan of it found."""

from dataclasses import dataclass

from liftsift.engine import Engine, Sql
from liftsift.results import Input
from liftsift.spec import EventSource
from liftsift.tasks.ingest.census import Census
from liftsift.tasks.ingest.connectors.files import File
from liftsift.tasks.ingest.needs import Needs
from liftsift.tasks.ingest.scan import Notes


@dataclass(frozen=True)
class Counts:
    """`absent` counts the rows that lack each key column, and `incomplete` those that lack any.

    `first` and `last` are the earliest and latest of the `timed` rows. `idle` has the filters that no row passes.
    For a log, `gaps` counts the rows with no value, by a metric's column and filter.
    """

    absent: dict[str, int]
    incomplete: int
    first: int | None
    last: int | None
    timed: int
    idle: list[str]
    gaps: dict[tuple[str, str | None], int]


@dataclass(frozen=True)
class Table:
    """Later stages never see the user's column names in SQL.

    It has `id` and `variant` and `cluster` (text), `moment` (microseconds) and `day`, each NULL where the spec names no
    column, and for a log `row_hash`. `key` names the id in its cheapest form: `id`, or `whole_id` for integers.
    `numbers`, `labels` and `filters` map the user's columns and conditions to the rest. `rows` counts those that pass
    the source's own `where`. A `lazy` one is a view, so its `files` are read again by every query. `near_misses` are
    values that a filter passes over for their case alone.
    """

    name: str
    label: str
    input: Input
    rows: int
    counts: Counts
    census: Census | None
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

    def store(self, engine: Engine, name: str, query: Sql) -> None:
        """Keep a query on this table's rows as a copy, or if the table is lazy as another view."""
        (engine.view if self.lazy else engine.table)(name, query)

    def passes(self, where: str | None) -> str:
        return self.filters[where] if where else "TRUE"

    def is_whole(self, column: str) -> bool:
        """Whether a column of numbers is already known to have no gaps."""
        return self.census is not None and self.numbers[column] in self.census.whole

    def link(self, other: "Table") -> str:
        """The column on which to join another table."""
        return self.key if self.key == other.key else "id"

    def before(self, engine: Engine, cutoff: int) -> tuple[int | None, int | None, int]:
        """The first and last time before a cutoff, and the number of such rows."""
        if self.counts.last is None or self.counts.last < cutoff:
            return self.counts.first, self.counts.last, self.counts.timed
        return engine.row(f"SELECT min(moment), max(moment), count(*) FROM {self.name} WHERE moment < {cutoff}")


def count_rows(
    engine: Engine, relation: str, needs: Needs, key: str, numbers: dict[str, str], passes: dict[str, str]
) -> tuple[int, bool, Counts]:
    """The number of rows, whether any is `broken`, and the rest of what the checks need, from one scan."""
    staged = {"id": key, "variant": "variant", "cluster": "cluster", "time": "moment"}
    absent = {column: f"{staged[role]} IS NULL" for role, column in needs.keys.items()}
    gaps = {
        (column, where): f"{passes[where] if where else 'TRUE'} AND {numbers[column]} IS NULL"
        for column, where in (needs.numbers if isinstance(needs.source, EventSource) else ())
    }
    incomplete = " OR ".join(absent.values()) or "FALSE"
    conditions = [
        "TRUE",
        "broken",
        incomplete,
        "moment IS NOT NULL",
        *absent.values(),
        *gaps.values(),
        *passes.values(),
    ]
    measures = {each: f"count(CASE WHEN {each} THEN 1 END)" for each in conditions}
    found = engine.measure(relation, measures | {"first": "min(moment)", "last": "max(moment)"})
    counts = Counts(
        absent={column: found[each] for column, each in absent.items()},
        incomplete=found[incomplete],
        first=found["first"],
        last=found["last"],
        timed=found["moment IS NOT NULL"],
        idle=[where for where, each in passes.items() if not found[each]],
        gaps={pair: found[each] for pair, each in gaps.items()},
    )
    return found["TRUE"], bool(found["broken"]), counts
