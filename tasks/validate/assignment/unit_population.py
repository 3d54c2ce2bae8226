"""Checks that the rows of the unit table are units, and all of them: not totals, and not only those that bought."""

from pathlib import PurePath

from liftsift.engine import Engine
from liftsift.formatting import listing, quoted
from liftsift.spec import UNITS
from liftsift.stats.diagnostics.srm_and_balance import sample_ratio_p
from liftsift.tasks.ingest import Dataset, Table
from liftsift.tasks.ingest.column_name_hints import is_named
from liftsift.tasks.ingest.totals.detect_totals import MOST_ROWS, as_totals, is_side_by_side, is_worth_a_look
from liftsift.tasks.ingest.totals.text_cells import read_cells
from liftsift.tasks.validate.assignment.sample_ratio import SAMPLE_RATIO_LEVEL
from liftsift.tasks.validate.findings import Finding, Suspicion, none_of

_PURCHASE = "order|transaction|txn|purchase|invoice|receipt|booking|payment"
_AMOUNT = "amount|amt|revenue|spend|spent|sales|gmv|price|paid|subtotal"
AMOUNT = rf"(.* )?({_AMOUNT}|aov|basket|({_PURCHASE}|cart) (value|total))( .*)?|(total|value)( (usd|eur|gbp))?"
OF_A_PURCHASE = rf"({_PURCHASE})(e?d)? ?(id|number|no|ref|uuid|date|time|timestamp|ts|at)"
PER_PURCHASE = rf"({_PURCHASE}|basket) (value|total|amount)( .*)?|aov"
PURCHASES = rf"(.* )?(({_PURCHASE})s|buyers|purchasers)( .*)?"
BOUGHT = rf"((is|has|did|n|num) )?(converted|conversions?|bought|buyer|purchased|ordered|({_PURCHASE})s?( count)?)"
# An orders table may have a few that are free.
MOST_ZEROS, FEWEST_ROWS = 0.02, 20
# No plan is this close to even without being even.
NEARLY_EVEN = 1.4


def taken_for_units(engine: Engine, dataset: Dataset) -> Finding | None:
    """An id says that rows are units, and a cluster that the user knows what they are."""
    spec, table = dataset.spec, dataset.units
    source = spec.units
    if spec.totals or source.id or source.cluster or not source.variant or not engine.is_local:
        return None
    if is_side_by_side(table.opened.columns):
        mend = "Give each variant a row of its own, and list the table under `totals`"
        return _as_totals(table, "Each row has the mean and the spread of two variants", mend)
    is_worth = is_worth_a_look(table.opened.columns, table.rows)
    if not is_worth or (cells := read_cells(engine, table.opened, table.in_scope, MOST_ROWS)) is None:
        return None
    raw = table.opened.columns
    variant = next((name for name in cells.columns if raw[name].sql == raw[source.variant].sql), None)
    if variant is None or not (found := as_totals(cells, variant)):
        return None
    mend = (
        f"Give `totals` in place of `units`, with the column that counts units, as in `units: {found.units}`, "
        "or --units for a table with no spec"
    )
    return _as_totals(table, f"{found.seen}, and {quoted(found.units)} may count units", mend)


def _as_totals(table: Table, seen: str, mend: str) -> Finding:
    message = f"This looks like a table of totals. {seen}. But each row was taken for one unit."
    suspicion = Suspicion.of_any_verdict("the rows look like totals, and each was taken for one unit", mend)
    return Finding("totals", table.rows, [none_of(1)], message, f"{mend}.", suspicion=suspicion)


def buyers_only(engine: Engine, dataset: Dataset) -> Finding | None:
    """Amounts that are never zero are not enough, since everyone may pay something. It takes a second sign."""
    spec = dataset.spec
    if spec.totals or not spec.units.variant or dataset.units.rows < FEWEST_ROWS:
        return None
    own = (spec.units.path, spec.units.table, spec.units.where)
    same = {
        name: table
        for name, table in dataset.tables.items()
        if name == UNITS
        or (
            name in spec.events
            and own[0]
            and (spec.events[name].path, spec.events[name].table, spec.events[name].where) == own
        )
    }
    amounts = [column for name, table in same.items() for column in _never_zero(engine, dataset, name, table)]
    if not amounts:
        return None
    seen = f"Next to every unit has some {listing(map(quoted, amounts))}"
    if not (sign := _second_sign(dataset, amounts)):
        return Finding(
            "buyers_only", 0, [none_of(0)], f"{seen}. That is right only if the table is not just of buyers."
        )
    message = (
        f"{seen}, and {sign}, so the table may hold only buyers. "
        "The comparison is then conditional on buying, and a variant that drives small buyers away looks better."
    )
    mend = "Give `units` everyone who was exposed, and list the purchases under `events`"
    suspicion = Suspicion.of_any_verdict("the table may hold only buyers, and a variant can change who buys", mend)
    return Finding("buyers_only", len(amounts), [none_of(1)], message, f"{mend}.", suspicion=suspicion)


def _never_zero(engine: Engine, dataset: Dataset, source: str, table: Table) -> list[str]:
    """The columns of amounts that have next to no zeros or gaps."""
    names = [name for name in table.counts.ends if is_named(name, AMOUNT)]
    if not names or any(low == 0 for name, (low, _) in table.counts.ends.items() if is_named(name, BOUGHT)):
        return []
    if not _of_purchases(dataset):
        names = [name for name in names if table.counts.ends[name][0] > 0]
    counts = {name: f"count(CASE WHEN {table.numbers[name]} <> 0 THEN 1 END)" for name in names}
    return [name for name, paid in engine.measure(table.name, counts).items() if paid >= (1 - MOST_ZEROS) * table.rows]


def _of_purchases(dataset: Dataset) -> str | None:
    source = dataset.spec.units
    if column := next((name for name in dataset.units.opened.columns if is_named(name, OF_A_PURCHASE)), None):
        return f"there is a column {quoted(column)}"
    name = source.table or PurePath(source.path or "").name.split(".")[0]
    return (
        f"the table is named {quoted(name)}" if is_named(name, PURCHASES) and not is_named(name, ".*users?.*") else None
    )


def _second_sign(dataset: Dataset, amounts: list[str]) -> str | None:
    spec, sizes = dataset.spec, dataset.cohort.clusters or dataset.cohort.units
    if sign := _of_purchases(dataset):
        return sign
    if any(is_named(name, PER_PURCHASE) for name in amounts):
        return "that is named like one purchase's value"
    if flags := [name for name, (low, _) in dataset.units.counts.ends.items() if low == 1 and is_named(name, BOUGHT)]:
        return f"{quoted(flags[0])} is never zero"
    is_nearly_even = not spec.plans and max(sizes) < NEARLY_EVEN * min(sizes)
    if is_nearly_even and sample_ratio_p(sizes, [1] * len(sizes)) < SAMPLE_RATIO_LEVEL:
        return "the variants differ in size"
    return None
