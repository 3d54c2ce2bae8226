"""Checks an experiment that has not started, on the recent rows of its event logs."""

from dataclasses import replace
from datetime import UTC, datetime

from liftsift.engine import Engine
from liftsift.results import Check
from liftsift.spec import Spec
from liftsift.tasks.ingest import sources_in_use
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.tasks.ingest.events.read_event_log import read_event_log
from liftsift.tasks.ingest.open_spec_sources import Opener
from liftsift.tasks.ingest.staging.required_columns import find_required_columns
from liftsift.tasks.ingest.staging.stage_source import count_rows
from liftsift.tasks.validate import judge_findings
from liftsift.tasks.validate.values.missing_data_and_filters import find_filter_problems
from liftsift.timeline import DAY, to_microseconds

RECENT_DAYS = 28


def check_before_launch(engine: Engine, spec: Spec) -> list[Check]:
    """Check the metrics' filters, and raise InputError if an event log lacks a column or has an unreadable value.

    The unit table is not read, since it may not exist yet. A log with no recent row is read whole.
    """
    opener, now, tables = Opener(engine, spec, {}), to_microseconds(datetime.now(UTC)), {}
    for name in sources_in_use(spec).keys() & spec.events.keys():
        needs = replace(find_required_columns(spec, name), as_of=now)
        for span in (Span(now - RECENT_DAYS * DAY, now), None):
            reader = read_event_log(opener, name, needs, span, None)
            with reader.explaining_errors():
                tables[name] = reader.finish(count_rows(engine, reader.table, needs))
            if tables[name].rows:
                break
    finding = find_filter_problems(spec, dict(sorted(tables.items())))
    return judge_findings("the event logs", [finding] if finding else [])
