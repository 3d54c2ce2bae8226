"""Checks that the unit table has one row for every exposed unit: not totals, and not only the units that bought."""

from pathlib import PurePath

from liftsift.engine import Engine
from liftsift.formatting import join_names, quote
from liftsift.spec import UNITS, Spec
from liftsift.stats.diagnostics.srm_and_balance import sample_ratio_p
from liftsift.tasks.ingest import Dataset, Table
from liftsift.tasks.ingest.column_purpose_by_name import is_named
from liftsift.tasks.ingest.totals.detect_totals import MAX_ROWS, as_totals, is_side_by_side, may_be_totals
from liftsift.tasks.ingest.totals.text_cells import read_cells
from liftsift.tasks.validate.assignment.sample_ratio import SRM_ALPHA
from liftsift.tasks.validate.findings import Finding, PossibleBias, must_be_zero

# Patterns for the names of columns and tables, as lower-case words with spaces between them.
_PURCHASE = "order|transaction|txn|purchase|invoice|receipt|booking|payment"
_AMOUNT = "amount|amt|revenue|spend|spent|sales|gmv|price|paid|subtotal"
AMOUNT_COLUMN = rf"(.* )?({_AMOUNT}|aov|basket|({_PURCHASE}|cart) (value|total))( .*)?|(total|value)( (usd|eur|gbp))?"
PURCHASE_KEY_COLUMN = rf"({_PURCHASE})(e?d)? ?(id|number|no|ref|uuid|date|time|timestamp|ts|at)"
PURCHASE_VALUE_COLUMN = rf"({_PURCHASE}|basket) (value|total|amount)( .*)?|aov"
PURCHASES_TABLE = rf"(.* )?(({_PURCHASE})s|buyers|purchasers)( .*)?"
BOUGHT_COLUMN = (
    rf"((is|has|did|n|num) )?(converted|conversions?|bought|buyer|purchased|ordered|({_PURCHASE})s?( count)?)"
)
# A table of orders may still have this proportion of zero amounts, for orders that were free.
MAX_ZERO_PROPORTION = 0.02
MIN_ROWS = 20
# Variants whose sizes are within this ratio were meant to be equal: nobody plans a split so slightly uneven.
NEARLY_EVEN_RATIO = 1.4


def check_totals_read_as_units(engine: Engine, dataset: Dataset) -> Finding | None:
    """Check that a table listed under `units` is not really a table of totals.

    It is skipped with an `id`, which shows that rows are units, or a `cluster`, which shows that the user knows them.
    """
    spec, table = dataset.spec, dataset.unit_table
    source, columns = spec.units, table.provenance.scan.columns
    if spec.totals or source.id or source.cluster or not source.variant or not engine.is_local:
        return None
    if is_side_by_side(columns):
        return _report_totals(
            table,
            "Each row has the mean and the variance or standard deviation of two variants.",
            "Split each row into one for each variant, and list the table under `totals` instead of `units`.",
        )
    if not may_be_totals(columns, table.rows):
        return None
    if (cells := read_cells(engine, table.provenance.scan, table.provenance.where, MAX_ROWS)) is None:
        return None
    variant_column = next((name for name in cells.columns if columns[name].sql == columns[source.variant].sql), None)
    if variant_column is None or not (layout := as_totals(cells, variant_column)):
        return None
    return _report_totals(
        table,
        f"{layout.evidence}, and the column {quote(layout.units)} may be a count of units.",
        f"List the table under `totals` instead of `units`, and name the column that counts units, as in "
        f"`units: {layout.units}`. For a table with no spec, use --units.",
    )


def _report_totals(table: Table, evidence: str, advice: str) -> Finding:
    """Return the warning that the unit table looks like totals. Both texts are complete sentences."""
    message = f"The unit table looks like a table of totals, but each row was analysed as one unit. {evidence}"
    cause = "Each row seems to sum up many units, but was analysed as a single unit."
    possible_bias = PossibleBias.from_misread_rows(cause, advice)
    return Finding("totals", table.rows, [must_be_zero(1)], message, advice, possible_bias=possible_bias)


def check_buyers_only(engine: Engine, dataset: Dataset) -> Finding | None:
    """Check that the unit table lists everyone who was exposed, and not only the buyers.

    Amounts that are almost never zero are not enough to warn, since everyone may pay something. That takes a second
    sign, such as a column of order ids.
    """
    spec = dataset.spec
    if spec.totals or not spec.units.variant or dataset.unit_table.rows < MIN_ROWS:
        return None
    amount_columns = []
    for name, table in dataset.tables.items():
        if _reads_unit_table(spec, name):
            amount_columns += _find_nonzero_amounts(engine, dataset, table)
    if not amount_columns:
        return None
    evidence = f"Almost every unit has a non-zero value of {join_names(map(quote, amount_columns))}"
    if not (second_sign := _find_second_sign(dataset, amount_columns)):
        message = f"{evidence}. Make sure that the table lists everyone who was exposed, and not only the buyers."
        return Finding("buyers_only", 0, [must_be_zero(0)], message)
    message = (
        f"{evidence}, and {second_sign}, so the table may list only buyers. "
        "If only buyers are compared, a variant that drives small buyers away looks better than it is."
    )
    advice = "List everyone who was exposed under `units`, and the purchases under `events`."
    cause = "The table may list only buyers, and a variant can change who buys."
    possible_bias = PossibleBias.from_misread_rows(cause, advice)
    return Finding("buyers_only", len(amount_columns), [must_be_zero(1)], message, advice, possible_bias=possible_bias)


def _reads_unit_table(spec: Spec, source: str) -> bool:
    """Return whether a source is the unit table, or an event log that reads the same rows of the same file."""
    if source == UNITS:
        return True
    if source not in spec.events or not spec.units.path:
        return False
    events, units = spec.events[source], spec.units
    return (events.path, events.table, events.where) == (units.path, units.table, units.row_filter)


def _find_nonzero_amounts(engine: Engine, dataset: Dataset, table: Table) -> list[str]:
    """Return the columns that are named like amounts of money and are almost never zero or missing."""
    minimums = {name: minimum for name, (minimum, _) in table.counts.value_ranges.items()}
    names = [name for name in minimums if is_named(name, AMOUNT_COLUMN)]
    has_non_buyers = any(minimum == 0 for name, minimum in minimums.items() if is_named(name, BOUGHT_COLUMN))
    if not names or has_non_buyers:
        return []
    if not _find_sign_of_purchase_rows(dataset):
        names = [name for name in names if minimums[name] > 0]
    count_sql = {name: f"count(CASE WHEN {table.numbers[name]} <> 0 THEN 1 END)" for name in names}
    nonzero_rows = engine.measure(table.name, count_sql)
    return [name for name, rows in nonzero_rows.items() if rows >= (1 - MAX_ZERO_PROPORTION) * table.rows]


def _find_sign_of_purchase_rows(dataset: Dataset) -> str | None:
    """Return a clause on a column name or table name that suggests one row for each purchase, or None."""
    source = dataset.spec.units
    if column := next(
        (name for name in dataset.unit_table.provenance.scan.columns if is_named(name, PURCHASE_KEY_COLUMN)), None
    ):
        return f"there is a column {quote(column)}"
    table_name = source.table or PurePath(source.path or "").name.split(".")[0]
    if is_named(table_name, PURCHASES_TABLE) and not is_named(table_name, ".*users?.*"):
        return f"the table is named {quote(table_name)}"
    return None


def _find_second_sign(dataset: Dataset, amount_columns: list[str]) -> str | None:
    """Return a clause on further evidence that the table lists only buyers, beside its non-zero amounts, or None."""
    if sign := _find_sign_of_purchase_rows(dataset):
        return sign
    if any(is_named(name, PURCHASE_VALUE_COLUMN) for name in amount_columns):
        return "that name suggests the value of a single purchase"
    for name, (minimum, _) in dataset.unit_table.counts.value_ranges.items():
        if minimum == 1 and is_named(name, BOUGHT_COLUMN):
            return f"the column {quote(name)} is never zero"
    sizes = dataset.cohort.clusters or dataset.cohort.arm_sizes
    is_nearly_even = not dataset.spec.plans and max(sizes) < NEARLY_EVEN_RATIO * min(sizes)
    if is_nearly_even and sample_ratio_p(sizes, [1] * len(sizes)) < SRM_ALPHA:
        return "the variants differ in size"
    return None
