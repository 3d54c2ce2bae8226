"""Checks that the numbers which metrics read are all real amounts, of one kind."""

import math
import re
from collections.abc import Iterator

from liftsift.engine import Engine
from liftsift.formatting import counted, listing, number, percent, quoted
from liftsift.spec import Spec
from liftsift.spec.fixes import Mend, told
from liftsift.spec.parsing.field_types import name_words
from liftsift.spec.parsing.where_clause import narrowed
from liftsift.tasks.ingest import Dataset, Table, column_name_hints
from liftsift.tasks.validate.findings import Finding, Suspicion

# Nines, a last digit or two apart; one digit repeated; a power of ten; the limits of integer types.
CODES = r"77|88|9[789]|9+9\d|9+\.9+|(\d)\1\1+|10{3,}|255|3276[78]|65535|214748364[78]|4294967295|9223372036854775\d{3}"
MOST_CODES, FEWEST_IN_A_SPIKE = 3, 5
# A code lies this many times as far from zero as any real value does, or beyond zero from values that reach this far.
APART, LEAST_REACH = 1.5, 3
# Beside a few round prices, it takes this many times.
APART_FROM_PRICES = 20
# Currencies whose amounts differ this much in size are not converted, whatever the column is called.
UNLIKE_SIZES = 3.0
MOST_CURRENCIES = 200


def placeholders(engine: Engine, dataset: Dataset) -> Finding | None:
    spec, faults, mends, touched = dataset.spec, [], [], list[str]()
    if spec.totals:
        return None
    for source, table in dataset.tables.items():
        found = {}
        for column, (lowest, highest) in table.counts.ends.items():
            readers = [
                name for name, each in spec.metrics_on(source).items() if each.reads_numbers and each.column == column
            ]
            read = " OR ".join(dict.fromkeys(table.passes(spec.metrics[name].where) for name in readers))
            if spikes := dict(_spikes(engine, table, table.numbers[column], read, lowest, highest)):
                values = listing(
                    f"{_plain(value)} in {counted(rows, 'row')} ({percent(rows / table.rows)})"
                    for value, rows in spikes.items()
                )
                faults.append(f"{quoted(column)} of {quoted(source)} is {values}, apart from all its other values.")
                found[column], touched = list(map(_plain, spikes)), touched + readers
        mends += [Mend.of_null_values(spec, source, found)] if found else []
    if not any(table.counts.ends for table in dataset.tables.values()):
        return None
    advice = f"If that means unknown, it distorts {listing(map(quoted, touched))}: set {told(mends)}."
    suspicion = Suspicion(f"codes for a missing value may be counted in {listing(map(quoted, touched))}", touched)
    return Finding.of_faults(
        "placeholders", faults, "No value looks like a code for a missing one.", advice, mends, suspicion
    )


def _spikes(
    engine: Engine, table: Table, column: str, read: str, lowest: float, highest: float
) -> Iterator[tuple[float, int]]:
    """Only a column's extremes can be codes, so most columns need no query."""
    for end, order in ((lowest, "ASC"), (highest, "DESC")):
        if not (_is_code(end) and (end < 0) == (order == "ASC")):
            continue
        query = f"SELECT {column}, count(*) FROM {table.name} WHERE {column} IS NOT NULL AND ({read}) GROUP BY 1"
        rows = engine.rows(f"{query} ORDER BY 1 {order} LIMIT {MOST_CODES + 3}")
        for count in range(min(MOST_CODES, len(rows) - 1), 0, -1):
            codes, rest = rows[:count], rows[count:]
            are_spikes = (
                all(_is_code(value) and value * end > 0 for value, _ in codes)
                and sum(n for _, n in codes) >= FEWEST_IN_A_SPIKE
            )
            # A scale from −3 to 3 goes through zero without a gap.
            are_spikes &= not (count > 1 and [value for value, _ in codes] == list(range(-count, 0)) and highest <= 10)
            if are_spikes and _is_apart(codes[-1][0], rest, highest):
                yield from codes
                break


def _is_code(value: float) -> bool:
    return (value < 0 and value.is_integer() and value > -10) or bool(re.fullmatch(CODES, _plain(abs(value))))


def _is_apart(inner: float, rest: list[tuple[float, int]], highest: float) -> bool:
    """For the innermost code, and the next values with their rows. Votes of −1, 0 and 1 are no codes."""
    (nearest, rows), (further, _) = rest[0], rest[:2][-1]
    if inner > 0:
        are_prices = rows >= FEWEST_IN_A_SPIKE and nearest - further > LEAST_REACH
        return (
            nearest > 0
            and inner >= (APART_FROM_PRICES if are_prices else APART) * nearest
            and (inner >= 99 or nearest <= 10)
        )
    if nearest >= 0:
        return highest >= LEAST_REACH or inner <= -LEAST_REACH * max(highest, 1)
    return inner <= min(-99, LEAST_REACH * nearest)


def _plain(value: float) -> str:
    return str(int(value)) if value.is_integer() else f"{value:.7g}"


def mixed_currencies(engine: Engine, dataset: Dataset) -> Finding | None:
    spec, faults, mends, dominated, looked = dataset.spec, [], [], [], False
    for source, table in dataset.tables.items():
        for currency in table.watched.currencies:
            for (column, where), readers in _readers(spec, source).items():
                amount, code, looked = table.numbers[column], table.extras[currency], True
                query = f"""SELECT min({code}), count(*), avg(ln(abs({amount}))) FROM {table.name}
                            WHERE {code} IS NOT NULL AND {amount} <> 0 AND {table.passes(where)}
                            GROUP BY upper({code})"""
                rows = engine.rows(f"{query} ORDER BY 2 DESC, 1 LIMIT {MOST_CURRENCIES}")
                logs = [size for _, count, size in rows if count >= FEWEST_IN_A_SPIKE]
                are_unlike = max(logs, default=0) - min(logs, default=0) > math.log(UNLIKE_SIZES)
                if len(rows) < 2 or not (are_unlike or _is_local_money(column)):
                    continue
                kinds = listing(
                    f"{quoted(name)} ({counted(count, 'row')}, typically {number(math.exp(size), digits=2)})"
                    for name, count, size in rows
                )
                faults.append(
                    f"{quoted(column)} of {quoted(source)} pools amounts whose {quoted(currency)} is {kinds}."
                )
                mends += [
                    Mend(("metrics", name), "where", narrowed(where, currency, rows[0][0]), guess=True)
                    for name in readers
                ]
                dominated += readers * are_unlike
    advice = f"Their total means nothing. Read a column that is converted, or keep to one currency with {told(mends)}."
    suspicion = (
        Suspicion(f"{listing(map(quoted, dominated))} adds up several currencies", dominated) if dominated else None
    )
    finding = Finding.of_faults(
        "mixed_currencies", faults, "No metric adds up several currencies.", advice, mends, suspicion
    )
    return finding if looked else None


def _readers(spec: Spec, source: str) -> dict[tuple[str, str | None], list[str]]:
    """The metrics that read each column of numbers under each filter."""
    found: dict[tuple[str, str | None], list[str]] = {}
    for name, metric in spec.metrics_on(source).items():
        if metric.column and metric.reads_numbers:
            found.setdefault((metric.column, metric.where), []).append(name)
    return found


def _is_local_money(column: str) -> bool:
    is_converted = column_name_hints.is_named(
        column, column_name_hints.CONVERTED
    ) or column_name_hints.CURRENCIES & set(name_words(column).split())
    return column_name_hints.is_named(column, column_name_hints.MONEY) and not is_converted
