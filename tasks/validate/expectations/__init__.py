"""Run the spec's own `expectations` with Great Expectations, on each source's values as they are stored."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import pandas as pd

from liftsift.engine import Engine
from liftsift.errors import InputError
from liftsift.formatting import quote
from liftsift.spec import Expectation
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.expectations.bind_columns import BoundExpectation, bind_expectation
from liftsift.tasks.validate.expectations.messages import describe_outcome
from liftsift.tasks.validate.expectations.run_great_expectations import (
    Outcome,
    evaluate_batches,
    evaluate_frame,
    merge_outcomes,
    require_valid_arguments,
    run_expectation,
)
from liftsift.tasks.validate.expectations.sql_pushdown import evaluate_in_sql
from liftsift.tasks.validate.expectations.typed_rows import SourceRows, UnsuitableDataError, open_source_rows
from liftsift.tasks.validate.findings import Finding, Severity, must_be_zero

# With more rows than this, an expectation is evaluated in SQL if it can be.
MAX_ROWS_IN_PANDAS = 250_000


def check_expectations(engine: Engine, dataset: Dataset, *, used_names: set[str]) -> Iterator[Finding]:
    """Yield a finding for each of the spec's expectations, with a name that no other check has."""
    spec, used_names = dataset.spec, set(used_names)
    with ExitStack() as stack:
        sources: dict[str, SourceRows] = {}
        for source in dict.fromkeys(source for expectation in spec.expectations for source in expectation.sources):
            columns = [
                column
                for expectation in spec.expectations
                if expectation.source == source
                for column in expectation.named
            ]
            sources[source] = stack.enter_context(open_source_rows(engine, spec, dataset.tables[source], columns))
        for expectation in spec.expectations:
            name = _make_unique(expectation.name or expectation.type, used_names)
            used_names.add(name)
            yield _check_expectation(expectation, name, sources)


def _make_unique(name: str, used_names: set[str]) -> str:
    """Return the name, with a suffix such as `_2` if it is already used."""
    unique_name, number = name, 2
    while unique_name in used_names:
        unique_name, number = f"{name}_{number}", number + 1
    return unique_name


def _check_expectation(expectation: Expectation, name: str, sources: dict[str, SourceRows]) -> Finding:
    """Return one expectation's finding. Unsuitable data breaks the expectation, while bad arguments stop the run."""
    try:
        outcome = _evaluate(expectation, sources)
    except UnsuitableDataError as error:
        outcome = Outcome.from_error(error)
    except InputError as error:
        raise InputError(f"The expectation {quote(name)} cannot be applied: {str(error).rstrip('.')}.") from None
    severity: Severity = "critical" if expectation.severity == "critical" else "warning"
    count = outcome.rows if outcome.evaluated is None else outcome.unexpected
    message = describe_outcome(expectation, outcome, sources[expectation.source].header)
    return Finding(name, count, [must_be_zero(int(not outcome.success), severity)], message)


def _evaluate(expectation: Expectation, sources: dict[str, SourceRows]) -> Outcome:
    """Evaluate an expectation in the way that suits it: on the header, in SQL, on whole columns or in batches."""
    rows, scope = sources[expectation.source], expectation.kind.scope
    engine = rows.engine
    if scope == "schema":
        return _evaluate_on_header(expectation, rows)
    if other_source := expectation.other_table_name:
        other_count = sources[other_source].count
        return Outcome(
            rows.count == other_count, rows.count, details={"observed_value": rows.count, "other": other_count}
        )
    bound = bind_expectation(expectation, rows)
    require_valid_arguments(bound)
    if (rows.count > MAX_ROWS_IN_PANDAS or not engine.is_local) and (outcome := evaluate_in_sql(bound, rows)):
        return outcome
    if scope != "row" and not engine.is_local:
        need = "the order of the rows" if scope == "sequence" else "its whole column in one place"
        raise InputError(f"it needs {need}, which Spark does not provide. Remove it, or use `engine: duckdb`")
    if scope == "column":
        return _evaluate_on_whole_columns(bound, rows)
    outcome = engine.fold(rows.query(bound.layout), partial(evaluate_batches, bound), partial(merge_outcomes, bound))
    return outcome or evaluate_frame(bound, bound.layout.to_frame([]))


def _evaluate_on_whole_columns(bound: BoundExpectation, rows: SourceRows) -> Outcome:
    """Load the expectation's columns into one data frame, and evaluate it there."""
    frames = [bound.layout.to_frame([batch]) for batch in rows.engine.batches(rows.query(bound.layout))]
    return evaluate_frame(bound, pd.concat(frames, ignore_index=True) if frames else bound.layout.to_frame([]))


def _evaluate_on_header(expectation: Expectation, rows: SourceRows) -> Outcome:
    """Evaluate an expectation about the source's column names, on an empty data frame with those columns."""
    names = rows.header if expectation.reads_every_column else list(rows.scan.columns)
    if rows.scan.is_text and not rows.scan.headers:
        # The keys of JSON have no order, so any expected order is met.
        expected = [name for name in dict.fromkeys(expectation.column_list or ()) if name in names]
        names = [*expected, *(name for name in names if name not in expected)]
        expectation = expectation.model_copy(update={"column_index": None})
    success, details = run_expectation(expectation.type, expectation.arguments, pd.DataFrame(columns=names))
    return Outcome(success, rows.count, details=details)
