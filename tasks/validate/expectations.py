"""The spec's own expectations, measured in SQL over all rows of a source."""

from collections.abc import Iterator

import duckdb
from sqlglot import exp

from liftsift.engine import Engine, sql
from liftsift.errors import InputError
from liftsift.formats import counted, exact, listing, percent, quoted
from liftsift.spec import Expectation
from liftsift.tasks.ingest import Dataset, Table
from liftsift.tasks.ingest.scan import first_line
from liftsift.tasks.ingest.values import number_in
from liftsift.tasks.validate.findings import Finding, Limit

STATISTICS = {
    "expect_table_row_count_to_be_between": ("number of rows", "count(*)"),
    "expect_column_min_to_be_between": ("minimum", "min({})"),
    "expect_column_max_to_be_between": ("maximum", "max({})"),
    "expect_column_mean_to_be_between": ("mean", "avg({})"),
    "expect_column_median_to_be_between": ("median", ""),
    "expect_column_sum_to_be_between": ("sum", "fsum({})"),
    "expect_column_stdev_to_be_between": ("standard deviation", "stddev_samp({})"),
    "expect_column_unique_value_count_to_be_between": ("number of different values", "count(DISTINCT {})"),
}


def expectations(engine: Engine, dataset: Dataset, *, taken: set[str]) -> Iterator[Finding]:
    for expectation in dataset.spec.expectations:
        name = base = expectation.name or expectation.type
        for number in range(2, len(taken) + 2):
            name = f"{base}_{number}" if name in taken else name
        taken = taken | {name}
        table = dataset.tables[expectation.source]
        measure = _of_table if expectation.type in STATISTICS else _of_values
        yield measure(engine, table, expectation, name)


def _column(table: Table, expectation: Expectation) -> str:
    columns = table.numbers if expectation.reads_numbers else table.labels
    return columns[expectation.column] if expectation.column else ""


def _subject(expectation: Expectation) -> str:
    source = quoted(expectation.source)
    return f"{quoted(expectation.column)} in {source}" if expectation.column else source


def _of_table(engine: Engine, table: Table, expectation: Expectation, name: str) -> Finding:
    description, template = STATISTICS[expectation.type]
    column = _column(table, expectation)
    if template:
        value = engine.value(f"SELECT {template.format(column)} FROM {table.whole}")
    else:
        value = min(engine.quantiles(f"SELECT {column} FROM {table.whole}", [0.5], between=True), default=None)
    limit = Limit(
        value,
        expectation.severity,
        low=expectation.min_value,
        high=expectation.max_value,
        strict_low=bool(expectation.strict_min),
        strict_high=bool(expectation.strict_max),
    )
    found = "unknown" if value is None else exact(value)
    message = f"The {description} of {_subject(expectation)} is {found}, and should be {_range(expectation)}."
    return Finding(name, engine.value(f"SELECT count(*) FROM {table.whole}"), [limit], message)


def _of_values(engine: Engine, table: Table, expectation: Expectation, name: str) -> Finding:
    """As in Great Expectations, missing values are judged only by the expectation that is about them."""
    column = _column(table, expectation)
    demand, holds = _condition(expectation, column)
    judged = "TRUE" if expectation.type.endswith("null") else f"{column} IS NOT NULL"
    query = f"""SELECT count(*), count(*) FILTER (WHERE NOT holds), min(value) FILTER (WHERE NOT holds)
                FROM (SELECT {column} AS value, $holds AS holds FROM {table.whole} WHERE {judged})"""
    try:
        total, broken, example = engine.row(sql(query, holds=holds))
    except duckdb.InvalidInputException as error:
        raise InputError(f"The expectation {quoted(name)} cannot be applied: {first_line(error)}.") from error
    message = f"Values of {_subject(expectation)} should {demand}. "
    if broken:
        shown = exact(example) if isinstance(example, float) else quoted(example)
        message += f"Of {counted(total, 'value')}, {broken:,} ({percent(broken / total)}) fall short"
        message += "." if example is None else f", such as {shown}."
    else:
        message += f"All {total:,} meet that."
    share = (total - broken) / total if total else 1.0
    limit = Limit(share, expectation.severity, low=1.0 if expectation.mostly is None else expectation.mostly)
    return Finding(name, broken, [limit], message)


def _condition(expectation: Expectation, column: str) -> tuple[str, exp.Expr]:
    """What each value should do, in words and in SQL."""
    kind = expectation.type
    if kind.endswith("null"):
        return "be present", sql(f"{column} IS NOT NULL")
    if kind.endswith("unique"):
        return "be unique", sql(f"count(*) OVER (PARTITION BY {column}) = 1")
    if kind.endswith("lengths_to_be_between"):
        return f"have a length {_range(expectation)}", _within(expectation, f"length({column})")
    if kind.endswith("between"):
        return f"be {_range(expectation)}", _within(expectation, column)
    if expectation.value_set:
        demand, holds = (
            f"be {listing(map(quoted, expectation.value_set), joiner='or')}",
            _among(expectation.value_set, column),
        )
    else:
        regex = str(expectation.regex)
        demand, holds = f"match {quoted(regex)}", sql(f"regexp_matches({column}, $regex)", regex=regex)
    return (f"not {demand}", exp.not_(holds)) if "_not_" in kind else (demand, holds)


def _among(members: list[str], column: str) -> exp.Expr:
    """A member that is a number matches it however it is written: 1, 1.0 and TRUE. One like 007 is only text."""
    texts = [exp.Literal.string(member) for member in members]
    numbers = [number_in(text) for text in texts if not text.name.startswith("0") or text.name[1:2] in ("", ".")]
    as_number = number_in(sql(column)).isin(*numbers) if numbers else exp.false()
    return sql("$as_text OR coalesce($as_number, FALSE)", as_text=exp.column(column).isin(*texts), as_number=as_number)


def _within(expectation: Expectation, value: str) -> exp.Expr:
    bounds = (
        (expectation.min_value, ">", expectation.strict_min),
        (expectation.max_value, "<", expectation.strict_max),
    )
    return exp.and_(
        *(
            sql(f"{value} {sign}{'' if strict else '='} $bound", bound=bound)
            for bound, sign, strict in bounds
            if bound is not None
        )
    )


def _range(expectation: Expectation) -> str:
    bounds = (
        ("above" if expectation.strict_min else "at least", expectation.min_value),
        ("below" if expectation.strict_max else "at most", expectation.max_value),
    )
    return " and ".join(f"{word} {exact(bound)}" for word, bound in bounds if bound is not None)
