"""Joins columns from the spec's `attributes` tables to the units."""

from dataclasses import dataclass, field, replace

from liftsift.engine import sql
from liftsift.errors import InputError, suggest_name
from liftsift.formatting import escape_control_characters, join_names, pluralize, quote
from liftsift.spec import UNITS
from liftsift.spec.sources.vendor_presets import PRESETS
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.columns import with_required_columns
from liftsift.tasks.ingest.columns.column_builder import ColumnBuilder
from liftsift.tasks.ingest.columns.derived_columns import Deriver
from liftsift.tasks.ingest.open_spec_sources import Opener
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns, find_required_columns, find_source_columns
from liftsift.tasks.ingest.staging.stage_source import stage
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.tasks.ingest.values.leading_zero_ids import align_ids
from liftsift.tasks.ingest.values.timestamps import day_number, microseconds
from liftsift.timeline import Timeline, to_microseconds


@dataclass(frozen=True)
class AttributeTable:
    """An attribute table whose columns are joined to the units.

    `versions` names a table in the engine with one row for each id, or for each period in which its values held.
    """

    table: Table
    versions: str

    def join_condition(self, unit: str, time_us: str, day: str) -> str:
        """Return the condition on which to join a unit, given its id and its exposure."""
        exposed = day if self.table.date_only else time_us
        own, since, until = (f"{self.versions}_{part}" for part in ("id", "since", "until"))
        if not self.table.is_timed:
            return f"{unit} = {own}"
        return f"{unit} = {own} AND {exposed} >= {since} AND ({until} IS NULL OR {exposed} < {until})"


@dataclass
class Attributes:
    """Opens the attribute tables whose columns are joined to the units. `joined` has those that were needed."""

    opener: Opener
    timeline: Timeline
    joined: dict[str, AttributeTable] = field(default_factory=dict)

    def __call__(self, units: ColumnBuilder, deriver: Deriver, lacking: list[str]) -> None:
        """Join to the units each column that they lack, from the attribute table that has it."""
        spec = self.opener.spec
        if not lacking:
            return
        scans = {
            name: self.opener.open_raw(
                name,
                [*find_source_columns(source, name).columns, *(_strip_table_name(name, column) for column in lacking)],
            )
            for name, source in spec.attributes.items()
        }
        owners = {column: self._find_table_with(units, scans, column) for column in lacking}
        unit = units.add(values.identifier(units.columns[str(spec.units.id)])).sql
        is_timed = any(spec.attributes[name].time for name in owners.values())
        exposed = self._exposure(units, deriver) if is_timed else ("NULL", "NULL")
        for name in dict.fromkeys(owners.values()):
            columns = {column: _strip_table_name(name, column) for column, owner in owners.items() if owner == name}
            self.joined[name] = joined = self._stage_versions(scans[name], self._needs(name, columns), units, unit)
            units.join(joined.versions, joined.join_condition(unit, *exposed))
            self._refuse_conflicts(joined, units)
            for column, own in columns.items():
                carried = joined.table.carried[own]
                codes = carried.codes and f"{joined.versions}_{carried.codes}"
                units.columns[column] = replace(carried, sql=f"{joined.versions}_{carried.sql}", codes=codes)

    def _exposure(self, units: ColumnBuilder, deriver: Deriver) -> tuple[str, str]:
        """Return SQL for the time and the day of a unit's exposure."""
        spec, start = self.opener.spec, self.timeline.start
        if time := spec.units.time:
            instant = units.probe.with_cleanup_retry(lambda: deriver.as_time(time)).typed.value
            return units.add(microseconds(instant)).sql, units.add(day_number(instant, spec.timezone)).sql
        if start is None:
            raise InputError(
                "Attributes with a `time` are read as of each unit's exposure, but the spec gives no exposure time. "
                "Add `time` under `units`, or a `start` that holds for all units."
            )
        return str(start), str(self.timeline.day(start))

    def _find_table_with(self, units: ColumnBuilder, scans: dict[str, Scan], column: str) -> str:
        """Return the name of the one attribute table that has a column, or raise InputError."""
        sources = self.opener.spec.attributes

        def has(name: str) -> bool:
            source, own = sources[name], _strip_table_name(name, column)
            made = [*(source.columns or ()), *(PRESETS[source.preset].columns if source.preset else ())]
            return own in made or ColumnBuilder(units.engine, scans[name]).has(own)

        owners = [name for name in scans if _strip_table_name(name, column) != column] or list(filter(has, scans))
        if len(owners) > 1:
            raise InputError(
                f"{quote(column)} is in the attribute tables {join_names(map(quote, owners))}. "
                f"Say which to use, as in {quote(f'{owners[0]}.{column}')}."
            )
        if not owners:
            every = [*units.columns, *(name for scan in scans.values() for name in scan.columns)]
            label = join_names([units.opened.label, *(scan.label for scan in scans.values())])
            key = find_required_columns(self.opener.spec, UNITS).columns.get(column, "`columns`")
            hint = suggest_name(column, every, what="columns")
            raise InputError(
                f"{label}: there is no column {quote(column)}, which {escape_control_characters(key)} needs. {hint}"
            )
        return owners[0]

    def _needs(self, name: str, columns: dict[str, str]) -> RequiredColumns:
        """Return what to read from an attribute table. Numbers are parsed here, so that errors name its own lines."""
        needs = find_source_columns(self.opener.spec.attributes[name], f"attributes.{name}")
        needs.as_of = to_microseconds(self.timeline.as_of)
        asked = find_required_columns(self.opener.spec, UNITS)
        for column, own in columns.items():
            needs.note(asked.columns.get(column, "`columns`"), own)
            needs.carried.append(own)
            if column in dict(asked.numbers) and column not in asked.labels:
                needs.numbers.append((own, None))
            if column in asked.covariates and column not in asked.labels:
                needs.covariates.append(own)
        return needs

    def _stage_versions(self, scan: Scan, needs: RequiredColumns, units: ColumnBuilder, unit: str) -> AttributeTable:
        """Stage an attribute table, with the period in which each row held.

        A row that has only a date may be from late that day, so it holds from the next.
        """
        engine, zone = self.opener.engine, self.opener.spec.timezone
        table = stage(engine, with_required_columns(engine, scan, needs.source, needs.columns, zone), needs, zone)
        if untimed := table.counts.missing_by_column[str(needs.source.time)]:
            warning = f"has {pluralize(untimed, 'row')} with no time. Such rows are left out"
            table.notes.warn(f"{warning}. If they hold from the start, give them an early time with `columns`")
        name = engine.new_name("versions")
        ids = engine.table(f"SELECT DISTINCT {unit} AS id FROM {units.scan.view}")
        table = align_ids(engine, table, replace(table, name=ids, id_column="id"))
        parts = list(
            dict.fromkeys(part for column in table.carried.values() for part in (column.sql, column.codes) if part)
        )
        since = "day + 1" if table.date_only else "time_us + 1"
        versions = engine.table(
            f"""SELECT id AS {name}_id, {since} AS {name}_since,
                       lead({since}) OVER (PARTITION BY id ORDER BY time_us) AS {name}_until,
                       count(*) OVER (PARTITION BY id, time_us) AS {name}_rows_at_same_time,
                       {", ".join(f"{part} AS {name}_{part}" for part in parts)}
                FROM (SELECT DISTINCT id, time_us, day, {", ".join(parts)} FROM {table.name}
                      WHERE id IN (SELECT id FROM {ids})
                        AND {"time_us IS NOT NULL" if table.is_timed else "TRUE"}) AS different""",
        )
        return AttributeTable(table, engine.view(f"SELECT * FROM {versions}", name))

    def _refuse_conflicts(self, joined: AttributeTable, units: ColumnBuilder) -> None:
        own, name = f"{joined.versions}_id", joined.table.input.source
        ((count, example),) = units.probe.rows(
            sql(f"SELECT count(DISTINCT {own}), min({own}) WHERE {joined.versions}_rows_at_same_time > 1")
        )
        if count:
            if joined.table.is_timed:
                fix = "a `where` that keeps one row per unit and time"
            else:
                fix = "a `time`, so that each unit's last row before exposure is used"
            more = f" and {count - 1:,} more" if count > 1 else ""
            raise InputError(
                f"{joined.table.label}: rows of one unit disagree on "
                f"{join_names(map(quote, joined.table.carried), joiner='or')}, for the id {quote(example)}{more}.\n"
                f"Give the attribute table {quote(name)} {fix}."
            )


def _strip_table_name(source: str, column: str) -> str:
    """Return a column's name within its source, without any prefix of the source's own name."""
    return column.removeprefix(f"{source}.")
