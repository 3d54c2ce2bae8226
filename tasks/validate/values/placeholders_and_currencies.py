"""Checks that the numbers which metrics read are real amounts: no placeholders such as -999, and one currency."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from liftsift.engine import Engine
from liftsift.formatting import format_number, format_percent, join_names, pluralize, quote
from liftsift.spec import Spec
from liftsift.spec.fixes import SpecFix, describe_fixes
from liftsift.spec.parsing.field_types import name_words
from liftsift.spec.parsing.where_clause import add_membership_condition
from liftsift.tasks.ingest import Dataset, Table, column_purpose_by_name
from liftsift.tasks.validate.findings import Finding, PossibleBias
from liftsift.tasks.validate.wording import label_names, label_source

# Numbers that often stand for "unknown": nines, give or take the last digit; one digit repeated; a power of ten; and
# the limits of integer types.
PLACEHOLDER_PATTERN = (
    r"77|88|9[789]|9+9\d|9+\.9+|(\d)\1\1+|10{3,}|255|3276[78]|65535|214748364[78]|4294967295|9223372036854775\d{3}"
)
# The most placeholders that are looked for at each end of a column's range.
MAX_PLACEHOLDERS = 3
# A placeholder, a price or a currency with fewer rows than this is not evidence of anything.
MIN_ROWS = 5
# A positive placeholder is this many times the largest real value, or far more if the real values are a few prices.
MIN_RATIO_TO_VALUES = 1.5
MIN_RATIO_TO_PRICES = 20
# Values that lie within this distance of zero, or of each other, may be the steps of a rating scale.
SCALE_RANGE = 3
# Currencies whose typical amounts differ by this factor have not been converted, whatever the column is called.
UNCONVERTED_RATIO = 3.0
MAX_CURRENCIES = 200


class _ValueCount(NamedTuple):
    value: float
    rows: int


class _CurrencyAmounts(NamedTuple):
    """The non-zero amounts in one currency: how many there are, and the mean logarithm of their size."""

    currency: str
    rows: int
    mean_log_amount: float


def check_placeholders(engine: Engine, dataset: Dataset) -> Finding | None:
    """Check the metrics' columns for placeholders such as -1 or 9999 that mean "unknown", and suggest `null_values`."""
    spec = dataset.spec
    if spec.totals or not any(table.counts.value_ranges for table in dataset.tables.values()):
        return None
    problems, fixes, affected_metrics = [], [], []
    for source, table in dataset.tables.items():
        null_values = {}
        for column, (lowest, highest) in table.counts.value_ranges.items():
            metrics = [
                name
                for name, metric in spec.metrics_on(source).items()
                if metric.reads_numbers and metric.column == column
            ]
            is_used = table.passes(*(spec.metrics[name].where for name in metrics))
            placeholders = dict(_find_placeholders(engine, table, table.numbers[column], is_used, lowest, highest))
            if not placeholders:
                continue
            values = join_names(
                f"{_format_value(value)} in {pluralize(rows, 'row')} ({format_percent(rows / table.rows)})"
                for value, rows in placeholders.items()
            )
            problems.append(
                f"The column {quote(column)} of the {label_source(spec, source)} is {values}, "
                "which stands apart from all its other values."
            )
            null_values[column] = list(map(_format_value, placeholders))
            affected_metrics += metrics
        if null_values:
            fixes.append(SpecFix.of_null_values(spec, source, null_values))
    affected = label_names("metric", affected_metrics)
    advice = f"If that is a placeholder for an unknown value, it distorts the {affected}: set {describe_fixes(fixes)}."
    cause = f"Placeholders for unknown values may be counted as real numbers in the {affected}."
    pass_message = "No value looks like a placeholder for missing data, such as -999."
    return Finding.from_problems(
        "placeholders", problems, pass_message, advice, fixes, PossibleBias(cause, affected_metrics)
    )


def _find_placeholders(
    engine: Engine, table: Table, column: str, is_used: str, lowest: float, highest: float
) -> Iterator[_ValueCount]:
    """Yield the placeholders in a column, among the rows that meet the SQL condition `is_used`.

    Only a negative minimum, a positive maximum and the values next to them can be placeholders, so most columns need
    no query.
    """
    for extreme, order in ((lowest, "ASC"), (highest, "DESC")):
        if not (_looks_like_placeholder(extreme) and (extreme < 0) == (order == "ASC")):
            continue
        query = f"""SELECT {column}, count(*) FROM {table.name} WHERE {column} IS NOT NULL AND ({is_used})
                    GROUP BY 1 ORDER BY 1 {order} LIMIT {MAX_PLACEHOLDERS + 3}"""
        outermost = [_ValueCount(*row) for row in engine.rows(query)]
        for count in range(min(MAX_PLACEHOLDERS, len(outermost) - 1), 0, -1):
            candidates, real_values = outermost[:count], outermost[count:]
            values = [candidate.value for candidate in candidates]
            # A scale such as -3 to 3 goes through zero without a gap.
            is_rating_scale = count > 1 and values == list(range(-count, 0)) and highest <= 10
            if (
                all(_looks_like_placeholder(value) and value * extreme > 0 for value in values)
                and sum(candidate.rows for candidate in candidates) >= MIN_ROWS
                and not is_rating_scale
                and _stands_apart(values[-1], real_values, highest)
            ):
                yield from candidates
                break


def _looks_like_placeholder(value: float) -> bool:
    is_small_negative_integer = -10 < value < 0 and value.is_integer()
    return is_small_negative_integer or bool(re.fullmatch(PLACEHOLDER_PATTERN, _format_value(abs(value))))


def _stands_apart(placeholder: float, next_values: list[_ValueCount], highest: float) -> bool:
    """Return whether a possible placeholder is too far from a column's next values, nearest first, to be a real value.

    The -1 in votes of -1, 0 and 1 is not, nor is 999 beside prices of 49 and 99.
    """
    nearest = next_values[0]
    second_nearest = next_values[1] if len(next_values) > 1 else nearest
    if placeholder > 0:
        are_prices = nearest.rows >= MIN_ROWS and nearest.value - second_nearest.value > SCALE_RANGE
        min_ratio = MIN_RATIO_TO_PRICES if are_prices else MIN_RATIO_TO_VALUES
        return (
            nearest.value > 0
            and placeholder >= min_ratio * nearest.value
            and (placeholder >= 99 or nearest.value <= 10)
        )
    if nearest.value >= 0:
        return highest >= SCALE_RANGE or placeholder <= -SCALE_RANGE * max(highest, 1)
    return placeholder <= min(-99, SCALE_RANGE * nearest.value)


def _format_value(value: float) -> str:
    """Return a number as a spec would write it, with no thousands separator or trailing zero."""
    return str(int(value)) if value.is_integer() else f"{value:.7g}"


def check_mixed_currencies(engine: Engine, dataset: Dataset) -> Finding | None:
    """Check that no metric adds up amounts in several currencies, if its source has a currency column.

    It warns if the amounts' column is named like unconverted money, or if their sizes differ widely by currency. Only
    the latter is a possible bias.
    """
    spec = dataset.spec
    problems, fixes, biased_metrics, is_applicable = [], [], [], False
    for source, table in dataset.tables.items():
        for currency_column in table.diagnostic_columns.currencies:
            for (column, where), metrics in _group_metrics_by_input(spec, source).items():
                is_applicable = True
                currencies = _summarize_currencies(engine, table, column, currency_column, where)
                log_sizes = [amounts.mean_log_amount for amounts in currencies if amounts.rows >= MIN_ROWS]
                sizes_differ = max(log_sizes, default=0) - min(log_sizes, default=0) > math.log(UNCONVERTED_RATIO)
                if len(currencies) < 2 or not (sizes_differ or _is_named_like_unconverted_money(column)):
                    continue
                breakdown = join_names(
                    f"{quote(currency)} ({pluralize(rows, 'row')}, "
                    f"typical amount {format_number(math.exp(log_size), digits=2)})"
                    for currency, rows, log_size in currencies
                )
                problems.append(
                    f"The column {quote(column)} of the {label_source(spec, source)} mixes currencies: "
                    f"the column {quote(currency_column)} has {breakdown}."
                )
                commonest_only = add_membership_condition(where, currency_column, currencies[0].currency)
                fixes += [SpecFix(("metrics", name), "where", commonest_only, guess=True) for name in metrics]
                if sizes_differ:
                    biased_metrics += metrics
    if not is_applicable:
        return None
    advice = (
        "A total of different currencies has no meaning. Use a column that is converted to one currency, "
        f"or keep to one currency with {describe_fixes(fixes)}."
    )
    possible_bias = None
    if biased_metrics:
        cause = f"Amounts in several currencies are added up in the {label_names('metric', biased_metrics)}."
        possible_bias = PossibleBias(cause, biased_metrics)
    pass_message = "No metric adds up several currencies."
    return Finding.from_problems("mixed_currencies", problems, pass_message, advice, fixes, possible_bias)


def _summarize_currencies(
    engine: Engine, table: Table, column: str, currency_column: str, where: str | None
) -> list[_CurrencyAmounts]:
    """Summarize a column's amounts by currency, the commonest first, in the rows that pass a metric's filter."""
    amount, currency = table.numbers[column], table.diagnostic_columns.sql_names[currency_column]
    query = f"""SELECT min({currency}), count(*), avg(ln(abs({amount}))) FROM {table.name}
                WHERE {currency} IS NOT NULL AND {amount} <> 0 AND {table.passes(where)}
                GROUP BY upper({currency}) ORDER BY 2 DESC, 1 LIMIT {MAX_CURRENCIES}"""
    return [_CurrencyAmounts(*row) for row in engine.rows(query)]


def _group_metrics_by_input(spec: Spec, source: str) -> dict[tuple[str, str | None], list[str]]:
    """Return the names of a source's numeric metrics, by the column that they read and their filter."""
    groups: dict[tuple[str, str | None], list[str]] = {}
    for name, metric in spec.metrics_on(source).items():
        if metric.column and metric.reads_numbers:
            groups.setdefault((metric.column, metric.where), []).append(name)
    return groups


def _is_named_like_unconverted_money(column: str) -> bool:
    """Return True for a name such as "price", and False for one such as "price_usd" or "clicks"."""
    names_a_currency = bool(column_purpose_by_name.CURRENCIES & set(name_words(column).split()))
    is_converted = column_purpose_by_name.is_named(column, column_purpose_by_name.CONVERTED) or names_a_currency
    return column_purpose_by_name.is_named(column, column_purpose_by_name.MONEY) and not is_converted
