"""Counts what the data-quality checks need to know about a source's rows, in one scan."""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from liftsift.engine import Engine
from liftsift.spec import EventSource
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.ingest.staging.staged_table import Counts, Table

Ends = dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Tally:
    """Some `rows`, how many `met` each condition, and the `ends` of some columns: their least and greatest values."""

    rows: int = 0
    met: Counter["Condition"] = field(default_factory=Counter)
    ends: Ends = field(default_factory=dict)

    def merge(self, other: "Tally") -> "Tally":
        both = {name: (*own, *other.ends.get(name, ())) for name, own in (other.ends | self.ends).items()}
        return Tally(self.rows + other.rows, self.met + other.met, {name: (min(x), max(x)) for name, x in both.items()})


class Condition(NamedTuple):
    """Rows for which one column `holds`, if it names one, and which are `lacking` any of some others, if it has any."""

    holds: str | None = None
    lacking: tuple[str, ...] = ()

    @property
    def sql(self) -> str:
        return f"{self.holds or 'TRUE'} AND ({' OR '.join(f'{each} IS NULL' for each in self.lacking) or 'TRUE'})"

    def count(self, batch: pa.RecordBatch) -> int:
        gaps = [reduce(pc.or_, (batch.column(each).is_null() for each in self.lacking))] if self.lacking else []
        return int(reduce(pc.and_, [*gaps, *([batch.column(self.holds)] if self.holds else [])]).true_count)


class Conditions:
    """Each thing to count."""

    def __init__(self, table: Table, needs: RequiredColumns) -> None:
        staged = {"id": table.key, "variant": "variant", "cluster": "cluster", "time": "moment"}
        self._broken = Condition("broken")
        self.measured = {name: table.numbers[name] for name in needs.measured}
        self._filters = {where: Condition(each) for where, each in table.filters.items()}
        self._absent = {column: Condition(lacking=(staged[role],)) for role, column in needs.keys.items()}
        self._incomplete = Condition(None if needs.keys else "FALSE", tuple(staged[role] for role in needs.keys))
        self._gaps = {
            (column, where): Condition(table.filters[where] if where else None, (table.numbers[column],))
            for column, where in (needs.numbers if isinstance(needs.source, EventSource) else ())
        }
        kinds = (self._absent, self._gaps, self._filters)
        self.listed = [self._broken, self._incomplete, *(each for kind in kinds for each in kind.values())]

    def counts(self, tally: Tally, first: int | None, last: int | None) -> Counts:
        absent = {column: tally.met[each] for column, each in self._absent.items()}
        return Counts(
            rows=tally.rows,
            broken=tally.met[self._broken],
            missing_by_column=absent,
            incomplete=tally.met[self._incomplete],
            first=first,
            last=last,
            value_ranges={name: tally.ends[column] for name, column in self.measured.items() if column in tally.ends},
            unmatched_filters=[where for where, each in self._filters.items() if not tally.met[each]],
            missing_values={pair: tally.met[each] for pair, each in self._gaps.items()},
        )


def count_rows(engine: Engine, table: Table, needs: RequiredColumns) -> Table:
    conditions = Conditions(table, needs)
    measures = {each.sql: f"count(CASE WHEN {each.sql} THEN 1 END)" for each in conditions.listed}
    known = {each: table.as_stored.ends(each) for each in conditions.measured.values() if table.as_stored}
    stored = {each: own for each, own in known.items() if own}
    unknown = [each for each in conditions.measured.values() if each not in stored]
    measures |= {each: each for column in unknown for each in (f"min({column})", f"max({column})")}
    found = engine.measure(table.name, measures | {"rows": "count(*)", "first": "min(moment)", "last": "max(moment)"})
    met = Counter({each: found[each.sql] for each in conditions.listed})
    ends = {
        each: (found[f"min({each})"], found[f"max({each})"]) for each in unknown if found[f"min({each})"] is not None
    }
    return replace(
        table, counts=conditions.counts(Tally(found["rows"], met, stored | ends), found["first"], found["last"])
    )
