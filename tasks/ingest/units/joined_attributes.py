"""Joins columns from the spec's `attributes` tables to the units."""

from dataclasses import dataclass, field, replace

from liftsift.engine import sql
from liftsift.errors import InputError, suggest_name
from liftsift.formatting import escape_control_characters, join_names, quote
from liftsift.spec import UNITS
from liftsift.spec.sources.vendor_presets import PRESETS
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.columns import shaped
from liftsift.tasks.ingest.columns.column_builder import ColumnBuilder
from liftsift.tasks.ingest.columns.derived_columns import Deriver
from liftsift.tasks.ingest.open_spec_sources import Opener
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns, find_required_columns, own_needs
from liftsift.tasks.ingest.staging.stage_source import day_number, stage
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.tasks.ingest.values.leading_zero_ids import align_ids
from liftsift.tasks.ingest.values.timestamps import microseconds
from liftsift.timeline import Timeline, to_microseconds


@dataclass(frozen=True)
class JoinedColumn:
    """An attribute table whose columns are joined to the units.

    `versions` names a table in the engine with one row for each id, or for each period in which its values held.
    """

    table: Table
    versions: str

    def holds(self, unit: str, moment: str, day: str) -> str:
        """Return the condition on which to join a unit, given its id and its exposure."""
        exposed = day if self.table.date_only else moment
        own, since, until = (f"{self.versions}_{part}" for part in ("id", "since", "until"))
        in_time = f" AND {exposed} >= {since} AND ({until} IS NULL OR {exposed} < {until})"
        return f"{unit} = {own}{in_time * bool(self.table.times)}"


@dataclass
class Attributes:
    """Opens the attribute tables whose columns are joined to the units. `lent` has those that were needed."""

    opener: Opener
    timeline: Timeline
    lent: dict[str, JoinedColumn] = field(default_factory=dict)

    def __call__(self, units: ColumnBuilder, deriver: Deriver, lacking: list[str]) -> None:
        spec = self.opener.spec
        if not lacking:
            return
        scans = {
            name: self.opener.open_raw(
                name, [*own_needs(source, name).columns, *(_within(name, each) for each in lacking)]
            )
            for name, source in spec.attributes.items()
        }
        holders = {column: self._holder(units, scans, column) for column in lacking}
        unit = units.add(values.identifier(units.columns[str(spec.units.id)])).sql
        is_timed = any(spec.attributes[name].time for name in holders.values())
        exposed = self._exposure(units, deriver) if is_timed else ("NULL", "NULL")
        for name in dict.fromkeys(holders.values()):
            columns = {column: _within(name, column) for column, holder in holders.items() if holder == name}
            self.lent[name] = lent = self._lent(scans[name], self._needs(name, columns), units, unit)
            units.join(lent.versions, lent.holds(unit, *exposed))
            self._refuse_conflicts(lent, units)
            for column, own in columns.items():
                carried = lent.table.carried[own]
                codes = carried.codes and f"{lent.versions}_{carried.codes}"
                units.columns[column] = replace(carried, sql=f"{lent.versions}_{carried.sql}", codes=codes)

    def _exposure(self, units: ColumnBuilder, deriver: Deriver) -> tuple[str, str]:
        """Return SQL for the time and the day of a unit's exposure."""
        spec, start = self.opener.spec, self.timeline.start
        if time := spec.units.time:
            instant = units.probe.with_cleanup_retry(lambda: deriver.as_time(time)).value
            return units.add(microseconds(instant)).sql, units.add(day_number(instant, spec.timezone)).sql
        if start is None:
            raise InputError(
                "Attributes with a `time` are read as of each unit's exposure, but the spec gives no exposure time. "
                "Add `time` under `units`, or a `start` that holds for all units."
            )
        return str(start), str(self.timeline.day(start))

    def _holder(self, units: ColumnBuilder, scans: dict[str, Scan], column: str) -> str:
        sources = self.opener.spec.attributes

        def has(name: str) -> bool:
            source, own = sources[name], _within(name, column)
            made = [*(source.columns or ()), *(PRESETS[source.preset].columns if source.preset else ())]
            return own in made or ColumnBuilder(units.engine, scans[name]).has(own)

        holders = [name for name in scans if _within(name, column) != column] or list(filter(has, scans))
        if len(holders) > 1:
            raise InputError(
                f"{quote(column)} is in the attribute tables {join_names(map(quote, holders))}. "
                f"Say which to use, as in {quote(f'{holders[0]}.{column}')}."
            )
        if not holders:
            every = [*units.columns, *(name for scan in scans.values() for name in scan.columns)]
            label = join_names([units.opened.label, *(scan.label for scan in scans.values())])
            key = find_required_columns(self.opener.spec, UNITS).columns.get(column, "`columns`")
            hint = suggest_name(column, every, what="columns")
            raise InputError(
                f"{label}: there is no column {quote(column)}, which {escape_control_characters(key)} needs. {hint}"
            )
        return holders[0]

    def _needs(self, name: str, columns: dict[str, str]) -> RequiredColumns:
        """Numbers are read here, so that a bad one is told by its own file and line."""
        needs = own_needs(self.opener.spec.attributes[name], f"attributes.{name}")
        needs.as_of = to_microseconds(self.timeline.as_of)
        asked = find_required_columns(self.opener.spec, UNITS)
        for column, own in columns.items():
            needs.note(asked.columns.get(column, "`columns`"), own)
            needs.carried.append(own)
            needs.numbers += [(own, None)] * (column in dict(asked.numbers) and column not in asked.labels)
            needs.covariates += [own] * (column in asked.covariates and column not in asked.labels)
        return needs

    def _lent(self, scan: Scan, needs: RequiredColumns, units: ColumnBuilder, unit: str) -> JoinedColumn:
        """Describe an attribute table's join.

        A row that has only a date may be from late that day, so it holds from the next.
        """
        engine, zone = self.opener.engine, self.opener.spec.timezone
        table = stage(engine, shaped(engine, scan, needs.source, needs.columns, zone), needs, zone)
        name = engine.new_name("versions")
        ids = engine.table(f"SELECT DISTINCT {unit} AS id FROM {units.scan.view}")
        table = align_ids(engine, table, replace(table, name=ids, key="id"))
        parts = list(dict.fromkeys(part for each in table.carried.values() for part in (each.sql, each.codes) if part))
        since = "day + 1" if table.date_only else "moment + 1"
        versions = engine.table(
            f"""SELECT id AS {name}_id, {since} AS {name}_since,
                       lead({since}) OVER (PARTITION BY id ORDER BY moment) AS {name}_until,
                       count(*) OVER (PARTITION BY id, moment) AS {name}_rivals,
                       {", ".join(f"{part} AS {name}_{part}" for part in parts)}
                FROM (SELECT DISTINCT id, moment, day, {", ".join(parts)} FROM {table.name}
                      WHERE id IN (SELECT id FROM {ids})
                        AND {"moment IS NOT NULL" if table.times else "TRUE"}) AS different""",
        )
        return JoinedColumn(table, engine.view(f"SELECT * FROM {versions}", name))

    def _refuse_conflicts(self, lent: JoinedColumn, units: ColumnBuilder) -> None:
        own, name = f"{lent.versions}_id", lent.table.input.source
        ((count, example),) = units.probe.rows(
            sql(f"SELECT count(DISTINCT {own}), min({own}) WHERE {lent.versions}_rivals > 1")
        )
        if count:
            if lent.table.times:
                fix = "a `where` that keeps one row per unit and time"
            else:
                fix = "a `time`, so that each unit's last row before exposure is used"
            more = f" and {count - 1:,} more" if count > 1 else ""
            raise InputError(
                f"{lent.table.label}: rows of one unit disagree on "
                f"{join_names(map(quote, lent.table.carried), joiner='or')}, for the id {quote(example)}{more}.\n"
                f"Give the attribute table {quote(name)} {fix}."
            )


def _within(source: str, column: str) -> str:
    """Return a column's name within its source, without any prefix of the source's own name."""
    return column.removeprefix(f"{source}.")
