"""Links events to units through another id: one from the spec's `identities`, or an export's anonymous id."""

from dataclasses import dataclass, replace

from liftsift.engine import Engine
from liftsift.formatting import normalize_name, pluralize, quote
from liftsift.spec import Source, Spec
from liftsift.tasks.ingest.open_spec_sources import IDENTITIES, Opener
from liftsift.tasks.ingest.staging.required_columns import own_needs
from liftsift.tasks.ingest.staging.stage_source import stage
from liftsift.tasks.ingest.staging.staged_table import Table
from liftsift.tasks.ingest.values.leading_zero_ids import align_ids
from liftsift.timeline import Timeline


@dataclass(frozen=True)
class Aliases:
    """The staged `identities` source, with the number of aliases, and of those that are shared or clash.

    The engine's table `aliases` has each `alias` of the experiment's units, its `owner` unless several units share it,
    and whether it `clashes`: it is also the own id of a unit other than its owner.
    """

    table: Table
    count: int
    shared: int
    clashing: int


def read_aliases(opener: Opener, timeline: Timeline, units: Table) -> Aliases | None:
    engine, spec = opener.engine, opener.spec
    if not (spec.identities and spec.events):
        return None
    needs = own_needs(spec.identities, IDENTITIES)
    table = align_ids(engine, stage(engine, opener.shaped(IDENTITIES, needs), needs, spec.timezone), units)
    engine.table(
        "aliases",
        f"""SELECT alias, owner, own_id IS NOT NULL AND NOT coalesce(owner = own_id, FALSE) AS clashes
            FROM (SELECT other_id AS alias, CASE WHEN min(id) = max(id) THEN min(id) END AS owner FROM {table.name}
                  WHERE other_id IS NOT NULL AND coalesce(moment < {timeline.cutoff}, TRUE)
                    AND id IN (SELECT id FROM assigned)
                  GROUP BY other_id) AS linked
            LEFT JOIN (SELECT id AS own_id FROM assigned) AS units ON alias = own_id""",
    )
    query = "SELECT count(*), count(*) - count(owner), count(CASE WHEN clashes THEN 1 END) FROM aliases"
    return Aliases(table, *engine.row(query))


def is_named_as(spec: Spec, log: Source) -> str | None:
    """Where an id could be either, "alias" or "id" if the name of a log's column tells which it holds."""
    keys = [
        key for key in ("alias", "id") if normalize_name(getattr(spec.identities, key)) == normalize_name(str(log.id))
    ]
    return keys[0] if len(keys) == 1 else None


def relinked(engine: Engine, spec: Spec, log: Table, aliases: Aliases | None) -> Table:
    """The log with its units' own ids."""
    source = spec.events[log.input.source]
    if source.other_id and engine.rows(f"SELECT 1 FROM {log.name} WHERE other_id <> id LIMIT 1"):
        ids = f"SELECT id FROM assigned{' UNION SELECT alias FROM aliases' * bool(aliases)}"
        joins = f"""LEFT JOIN (SELECT id AS known FROM ({ids}) AS ids) AS first ON id = known
                    LEFT JOIN (SELECT id AS also_known FROM ({ids}) AS ids) AS second ON other_id = also_known"""
        log = _with_ids(engine, log, "anonymous", "coalesce(known, also_known, id)", joins)
    holds = is_named_as(spec, source) if aliases and aliases.clashing else None
    if not aliases or holds == "id":
        return log
    nobody = "'(no one) ' || id"
    own = f"coalesce(owner, {nobody})" if holds else f"CASE WHEN clashes THEN {nobody} ELSE coalesce(owner, id) END"
    return _with_ids(engine, log, "aliased", own, "LEFT JOIN aliases ON id = alias")


def note_split_units(engine: Engine, source: Source, units: Table) -> None:
    """One who is exposed before and after a login has two ids."""
    query = f"""SELECT count(DISTINCT other_id) FROM {units.name}
                WHERE other_id <> id AND other_id IN (SELECT id FROM {units.name})"""
    if source.other_id and (split := engine.value(query)):
        warning = f"has {pluralize(split, 'visitor')} exposed both before and after a login, and so counted twice. "
        advice = (
            f"If browsers were randomised, set `id` to {quote(source.other_id)} in every source. "
            "If logged-in users were, leave out the exposures from before a login with a `where`"
        )
        units.notes.add((), [warning + advice])


def _with_ids(engine: Engine, log: Table, step: str, own: str, joins: str) -> Table:
    columns = [f"{own} AS id" if each == "id" else each for each in engine.types(f"SELECT * FROM {log.name}")]
    engine.view(name := f"{log.name}_{step}", f"SELECT {', '.join(columns)} FROM {log.name} {joins}")
    return replace(log, name=name, key="id")
