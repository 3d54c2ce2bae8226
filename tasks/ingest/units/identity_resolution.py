"""Links events to units through another id: one from the spec's `identities`, or an export's anonymous id."""

from dataclasses import dataclass, replace

from liftsift.engine import Engine
from liftsift.formatting import normalize_name, pluralize, quote
from liftsift.spec import Source, Spec
from liftsift.spec.sources.vendor_presets import PRESETS
from liftsift.tasks.ingest.open_spec_sources import IDENTITIES, Opener
from liftsift.tasks.ingest.staging.required_columns import find_source_columns
from liftsift.tasks.ingest.staging.stage_source import stage
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.tasks.ingest.units.cohort import Cohort
from liftsift.tasks.ingest.values.leading_zero_ids import align_ids
from liftsift.timeline import Timeline, to_microseconds


@dataclass(frozen=True)
class Aliases:
    """The staged `identities` source, with the number of aliases, and of those that are shared or clash.

    The table `name` has each `alias` of the experiment's units, its `owner` unless several units share it,
    and whether it `clashes`: it is also the own id of a unit other than its owner.
    """

    table: Table
    name: str
    count: int
    shared: int
    clashing: int


def read_aliases(opener: Opener, timeline: Timeline, units: Table, cohort: Cohort) -> Aliases | None:
    engine, spec = opener.engine, opener.spec
    if not (spec.identities and spec.events):
        return None
    needs = replace(find_source_columns(spec.identities, IDENTITIES), as_of=to_microseconds(timeline.as_of))
    table = align_ids(engine, stage(engine, opener.open_with_columns(IDENTITIES, needs), needs, spec.timezone), units)
    name = engine.table(
        f"""SELECT alias, owner, own_id IS NOT NULL AND NOT coalesce(owner = own_id, FALSE) AS clashes
            FROM (SELECT other_id AS alias, CASE WHEN min(id) = max(id) THEN min(id) END AS owner FROM {table.name}
                  WHERE other_id IS NOT NULL AND coalesce(time_us < {timeline.cutoff}, TRUE)
                    AND id IN (SELECT id FROM {cohort.assigned})
                  GROUP BY other_id) AS linked
            LEFT JOIN (SELECT id AS own_id FROM {cohort.assigned}) AS units ON alias = own_id""",
    )
    query = f"SELECT count(*), count(*) - count(owner), count(CASE WHEN clashes THEN 1 END) FROM {name}"
    return Aliases(table, name, *engine.row(query))


def guess_id_kind(spec: Spec, log: Source) -> str | None:
    """Return "alias" or "id" if the name of a log's id column tells which of the two it holds."""
    keys = [
        key for key in ("alias", "id") if normalize_name(getattr(spec.identities, key)) == normalize_name(str(log.id))
    ]
    return keys[0] if len(keys) == 1 else None


def resolve_ids(engine: Engine, spec: Spec, log: Table, units: Table, cohort: Cohort, aliases: Aliases | None) -> Table:
    """Return the event log with each alias or anonymous id replaced by its unit's own id."""
    source = spec.events[log.input.source]
    if source.other_id and spec.units.other_id and _has_logged_in_rows(engine, units):
        # An event with no user id belongs to the one user, if there is just one, who was exposed on its device.
        owners = f"""SELECT other_id AS device, min(id) AS device_owner FROM {units.name}
                     WHERE id IS NOT NULL GROUP BY 1 HAVING min(id) = max(id)"""
        own = f"CASE WHEN {_as_anonymous(source)} = other_id THEN coalesce(device_owner, id) ELSE id END"
        log = _with_ids(engine, log, own, f"LEFT JOIN ({owners}) AS owners ON other_id = device")
    if source.other_id and _has_logged_in_rows(engine, log):
        ids = f"SELECT id FROM {cohort.assigned}"
        if aliases:
            ids += f" UNION SELECT alias FROM {aliases.name}"
        joins = f"""LEFT JOIN (SELECT id AS known FROM ({ids}) AS ids) AS first ON id = known
                    LEFT JOIN (SELECT {_as_anonymous(source)} AS anonymous, min(id) AS also_known
                               FROM ({ids}) AS ids GROUP BY 1) AS second ON other_id = anonymous"""
        _note_unlinked_events(engine, log, joins)
        log = _with_ids(engine, log, "coalesce(known, also_known, id)", joins)
    if not aliases:
        return log
    kind = guess_id_kind(spec, source)
    if kind != "id":
        listed = engine.view(f"SELECT alias AS id FROM {aliases.name}")
        log = align_ids(engine, log, replace(aliases.table, name=listed, id_column="id"), exempt=cohort.assigned)
        if kind == "alias" and not aliases.clashing:
            _note_numbers_that_match_own_ids(engine, log, cohort, listed)
    holds = kind if aliases.clashing else None
    if holds == "id":
        return log
    nobody = "'(no one) ' || id"
    own = f"coalesce(owner, {nobody})" if holds else f"CASE WHEN clashes THEN {nobody} ELSE coalesce(owner, id) END"
    return _with_ids(engine, log, own, f"LEFT JOIN {aliases.name} ON id = alias")


def _has_logged_in_rows(engine: Engine, table: Table) -> bool:
    return bool(engine.rows(f"SELECT 1 FROM {table.name} WHERE other_id <> id LIMIT 1"))


def _note_unlinked_events(engine: Engine, log: Table, joins: str) -> None:
    """Warn of events that have only a user id, as a server's do, where that user is a unit under an anonymous id."""
    logged_in = f"SELECT id FROM {log.name} {joins} WHERE known IS NULL AND also_known IS NOT NULL"
    query = f"SELECT count(*) FROM {log.name} WHERE coalesce(other_id, id) = id AND id IN ({logged_in})"
    if lost := engine.value(query):
        log.notes.warn(
            f"has {pluralize(lost, 'event')} with only the user id of a visitor who was exposed before logging in. "
            "Such events are not counted. To count them, add `identities`: a table of each anonymous id and its user id"
        )


def _note_numbers_that_match_own_ids(engine: Engine, log: Table, cohort: Cohort, aliases: str) -> None:
    """Warn of events in a log of aliases that match a unit's own id, if it is a number and so may match by chance."""
    numbers = (
        rf"SELECT id FROM {cohort.assigned} WHERE regexp_full_match(id, '\d{{1,9}}') EXCEPT SELECT id FROM {aliases}"
    )
    if matched := engine.value(f"SELECT count(*) FROM {log.name} WHERE id IN ({numbers})"):
        log.notes.warn(
            f"has {pluralize(matched, 'event')} whose id is no alias, but is the same number as a unit's own id. "
            "They count for that unit. If they are other users' events, derive an id with a prefix under `units` and "
            "`identities`, as in `columns: {unit_id: \"'u' || user_id\"}`"
        )


def note_split_units(engine: Engine, source: Source, units: Table) -> None:
    """Warn of visitors who are exposed both before and after a login, and so have two ids."""
    query = f"""SELECT count(DISTINCT other_id) FROM {units.name}
                WHERE other_id <> {_as_anonymous(source)}
                  AND other_id IN (SELECT {_as_anonymous(source)} FROM {units.name})"""
    if source.other_id and (split := engine.value(query)):
        warning = f"has {pluralize(split, 'visitor')} exposed both before and after a login, and so counted twice. "
        advice = (
            f"If browsers were randomised, set `id` to {quote(source.other_id)} in every source. "
            "If logged-in users were, leave out the exposures from before a login with a `where`"
        )
        units.notes.warn(warning + advice)


def _as_anonymous(source: Source) -> str:
    """Return SQL for the anonymous id that `id` stands for, if it is a visitor's from before a login."""
    prefix = PRESETS[source.preset].anonymous_prefix if source.preset else ""
    return f"replace(id, '{prefix}', '')" if prefix else "id"


def _with_ids(engine: Engine, log: Table, own: str, joins: str) -> Table:
    columns = [f"{own} AS id" if column == "id" else column for column in engine.types(f"SELECT * FROM {log.name}")]
    name = engine.view(f"SELECT {', '.join(columns)} FROM {log.name} {joins}")
    return replace(log, name=name, id_column="id")
