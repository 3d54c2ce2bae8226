"""The spec's own expectations, judged by Great Expectations on the values of a source as they lie."""

from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial

import pandas as pd

from liftsift.engine import Engine
from liftsift.errors import InputError
from liftsift.formatting import quoted
from liftsift.spec import Expectation
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.expectations.bind_columns import Question, question_of
from liftsift.tasks.validate.expectations.messages import message
from liftsift.tasks.validate.expectations.run_great_expectations import (
    Outcome,
    asked,
    in_batches,
    merged,
    on_frame,
    require_sound,
)
from liftsift.tasks.validate.expectations.sql_pushdown import summarised
from liftsift.tasks.validate.expectations.typed_rows import Rows, UnfitError, rows_of
from liftsift.tasks.validate.findings import Finding, Severity, none_of

# With more rows than this, the engine does what it can.
MOST_ROWS = 250_000


def expected(engine: Engine, dataset: Dataset, *, taken: set[str]) -> Iterator[Finding]:
    spec = dataset.spec
    with ExitStack() as stack:
        sources: dict[str, Rows] = {}
        for source in dict.fromkeys(source for each in spec.expectations for source in each.sources):
            named = [name for each in spec.expectations if each.source == source for name in each.named]
            sources[source] = stack.enter_context(rows_of(engine, spec, dataset.tables[source], named))
        for expectation in spec.expectations:
            name = base = expectation.name or expectation.type
            for number in range(2, len(taken) + 2):
                name = f"{base}_{number}" if name in taken else name
            taken = taken | {name}
            yield _finding(expectation, name, sources)


def _finding(expectation: Expectation, name: str, sources: dict[str, Rows]) -> Finding:
    try:
        outcome = _outcome(expectation, sources)
    except UnfitError as error:
        outcome = Outcome.of_fault(error)
    except InputError as error:
        raise InputError(f"The expectation {quoted(name)} cannot be applied: {str(error).rstrip('.')}.") from None
    severity: Severity = "critical" if expectation.severity == "critical" else "warning"
    count = outcome.rows if outcome.judged is None else outcome.unexpected
    words = message(expectation, outcome, sources[expectation.source].header)
    return Finding(name, count, [none_of(int(not outcome.success), severity)], words)


def _outcome(expectation: Expectation, sources: dict[str, Rows]) -> Outcome:
    rows, scope = sources[expectation.source], expectation.kind.scope
    engine = rows.engine
    if scope == "schema":
        return _of_columns(expectation, rows)
    if other := expectation.other_table_name:
        found = {"observed_value": rows.count, "other": sources[other].count}
        return Outcome(rows.count == sources[other].count, rows.count, found=found)
    question = question_of(expectation, rows)
    require_sound(question)
    if (rows.count > MOST_ROWS or not engine.is_local) and (outcome := summarised(question, rows)):
        return outcome
    if scope != "row" and not engine.is_local:
        need = "the rows' order" if scope == "sequence" else "its whole column in one place"
        raise InputError(f"it needs {need}, which Spark does not give. Remove it, or use `engine: duckdb`")
    if scope == "column":
        return _of_whole_columns(question, rows)
    outcome = engine.fold(rows.query(question.shape), partial(in_batches, question), partial(merged, question))
    return outcome or on_frame(question, question.shape.frame([]))


def _of_whole_columns(question: Question, rows: Rows) -> Outcome:
    frames = [question.shape.frame([batch]) for batch in rows.engine.batches(rows.query(question.shape))]
    return on_frame(question, pd.concat(frames, ignore_index=True) if frames else question.shape.frame([]))


def _of_columns(expectation: Expectation, rows: Rows) -> Outcome:
    names = rows.header if expectation.reads_every_column else list(rows.scan.columns)
    if rows.scan.is_text and not rows.scan.headers:
        # The keys of JSON have no order.
        wanted = [name for name in dict.fromkeys(expectation.column_list or ()) if name in names]
        names = [*wanted, *(name for name in names if name not in wanted)]
        expectation = expectation.model_copy(update={"column_index": None})
    success, found = asked(expectation.type, expectation.arguments, pd.DataFrame(columns=names))
    return Outcome(success, rows.count, found=found)
