"""Finds events that belong to the experiment's units but match none by their id, and compares the variants' losses."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import join_names, pluralize, quote
from liftsift.stats.diagnostics.allocation_change import independence_p
from liftsift.tasks.ingest import Dataset, Table

# What an id has in common with itself written otherwise. Short ids of mixed case can coincide by chance, so case is
# ignored only in hexadecimal ids and e-mail addresses.
REFORMATTED = """ltrim(regexp_replace(CASE WHEN regexp_full_match(id, '[[:xdigit:]{}-]{12,}|.+@.+')
                                           THEN lower(id) ELSE id END,
                                      '[ ,{}]|\\b-', '', 'g'), '0')"""
# The same, ignoring all case, a prefix such as `user_`, and a float's `.0`. Different ids may well agree in this.
LOOSE = "regexp_replace(lower(id), '^[a-z$]+[_:|-]|[.]0$', '', 'g')"
ROUNDED = "CASE WHEN regexp_full_match(id, '[1-9][0-9]{15,37}') THEN id::DOUBLE END"
# A rounded id has at most 17 significant digits, or else all those of its float.
IS_ROUNDED = "(length(rtrim(id, '0')) <= 17 OR TRY_CAST(id AS DOUBLE)::HUGEINT::VARCHAR = id)"
# Losses are reported from so many units, and this proportion of the events, on.
MIN_UNITS, MIN_PROPORTION = 10, 0.002
IMBALANCE_ALPHA = 0.001


class LostEvents(NamedTuple):
    description: str
    advice: str
    imbalance: float
    """The largest difference between two variants' losses, as a proportion of the events, if it is beyond chance."""


class _Link(NamedTuple):
    """A way to find an event's unit: a query for each such event's `unit_id` and `time_us`, and how to describe it."""

    query: str
    cause: str
    advice: str
    may_be_chance: bool = False
    """If so, its events are reported only if the variants differ in them."""


def find_lost_events(engine: Engine, dataset: Dataset, name: str, matched: str | None) -> LostEvents | None:
    """Return the largest loss in a log. The table `matched` has the units' ids as `ours`, and the log's as `theirs`."""
    table, cohort, found = dataset.logs[name], dataset.cohort, []
    sizes, total = np.array(cohort.arm_sizes), max(dataset.cohort_events[name].events, 1)
    for link in _list_links(engine, dataset, table, matched):
        events, after, units = np.zeros((3, len(sizes)), dtype=np.int64)
        query = f"""SELECT arm, count(*), count(CASE WHEN coalesce(lost_at >= time_us, TRUE) THEN 1 END),
                           count(DISTINCT id)
                    FROM ({link.query}) AS lost JOIN {cohort.table} ON unit_id = id GROUP BY arm"""
        for arm, *counts in engine.rows(query):
            events[arm], after[arm], units[arm] = counts
        if units.sum() < MIN_UNITS or events.sum() < MIN_PROPORTION * total:
            continue
        by_variant = join_names(
            f"{count:,} in {quote(variant)}" for variant, count in zip(cohort.variants, after, strict=True)
        )
        description = f"After exposure, {pluralize(int(after.sum()), 'event')} {link.cause}: {by_variant}."
        imbalance = 0.0
        if independence_p(np.array([units, sizes - units])) < IMBALANCE_ALPHA:
            kept = _count_events_after_exposure(engine, dataset, table) / sizes.sum()
            imbalance = float(np.ptp(after / np.maximum(sizes, 1)) / max(kept, 1e-9))
        if imbalance or not link.may_be_chance:
            found.append((int(after.sum()), LostEvents(description, link.advice, imbalance)))
    return max(found)[1] if found else None


def _list_links(engine: Engine, dataset: Dataset, log: Table, matched: str | None) -> Iterator[_Link]:
    is_unknown = f"(id IS NULL OR id NOT IN (SELECT id FROM {dataset.unit_table.name} WHERE id IS NOT NULL))"
    has_unmatched = matched or log.counts.missing_by_column[dataset.spec.events[log.input.source].id]
    for column in log.diagnostic_columns.other_ids if has_unmatched else ():
        other = log.diagnostic_columns.sql_names[column]
        # Small whole numbers of different kinds coincide, so the column must agree with the id where both are known.
        agree, both = engine.row(
            f"""SELECT count(CASE WHEN {other}::VARCHAR = id THEN 1 END), count(*) FROM {log.name}
                WHERE {other} IS NOT NULL AND NOT {is_unknown}
                  AND {other}::VARCHAR IN (SELECT id FROM {dataset.cohort.table})"""
        )
        if 2 * agree >= both:
            yield _Link(
                f"SELECT {other}::VARCHAR AS unit_id, time_us AS lost_at FROM {log.name} WHERE {is_unknown}",
                f"are lost, which have a unit's id only in {quote(column)}, as after a login",
                f"If that was randomised, make {quote(column)} the log's `id`, or link the two with `identities`.",
            )
    if not matched:
        return
    longest = engine.value(f"SELECT max(length(theirs::VARCHAR)) FROM {matched} WHERE ours IS NULL") or 0
    forms = []
    if longest > 15:
        forms.append((ROUNDED, IS_ROUNDED, "rounded", "Ids of over 15 digits must be sent and stored as text."))
    if log.join_column(dataset.unit_table) == "id":
        advice = "Write the ids the same way in both sources."
        forms += [(form, "TRUE", "written otherwise", advice) for form in (REFORMATTED, LOOSE)]
    for form, condition, how, advice in forms:
        pairs = engine.table(
            f"""SELECT e.id AS written, min(u.id) AS unit_id
                FROM (SELECT id, {form} AS plain
                      FROM (SELECT theirs::VARCHAR AS id FROM {matched} WHERE ours IS NULL) AS ids
                      WHERE CASE WHEN {form} IS NOT NULL THEN {condition} END) AS e
                JOIN (SELECT id, {form} AS plain FROM {dataset.cohort.table}) AS u USING (plain) GROUP BY e.id"""
        )
        if engine.value(f"SELECT count(*) FROM {pairs}") >= MIN_UNITS:
            query = f"SELECT unit_id, time_us AS lost_at FROM {log.name} JOIN {pairs} ON id = written"
            yield _Link(query, f"are lost, whose id is a unit's but {how}", advice, may_be_chance=form == LOOSE)


def _count_events_after_exposure(engine: Engine, dataset: Dataset, log: Table) -> int:
    key = log.join_column(dataset.unit_table)
    units = f"(SELECT {key}, time_us AS exposed_at FROM {dataset.cohort.table}) AS units"
    return int(
        engine.value(
            f"SELECT count(*) FROM {log.name} JOIN {units} USING ({key}) WHERE coalesce(time_us >= exposed_at, TRUE)"
        )
    )
