"""Reads an event log into a typed table. It needs only the columns and the time range, and knows no cohort."""

import logging

from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.events.needed_time_range import Span
from liftsift.tasks.ingest.open_spec_sources import Opener
from liftsift.tasks.ingest.staging.diagnostic_columns import DeclareColumns
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.ingest.staging.stage_source import Stager

log = logging.getLogger(__name__)


def read_event_log(
    opener: Opener, name: str, needs: RequiredColumns, span: Span | None, declare_columns: DeclareColumns | None
) -> Stager:
    """Open and type an event log, skipping the files and row groups outside the span. A large log stays in its files.

    Folders such as date=2026-03-01 are trusted, unless the rows that were read show them to be wrong.
    """
    source = needs.source
    span = span if source.time else None
    stored_time = None if source.time_format or source.time in (source.columns or {}) else source.time
    for trusts_folders in (True, False):
        # A row's later versions may be filed under any time.
        pruning = (
            PartitionFilter(span, stored_time, trusts_folders)
            if span and not (needs.all_rows or source.updated_at)
            else None
        )
        scan = opener.open_with_columns(name, needs, pruning)
        log.info("Reading %s", scan.label)
        stager = Stager(
            opener.engine,
            scan,
            needs,
            opener.spec.timezone,
            may_be_lazy=True,
            span=span,
            declare_columns=declare_columns,
        )
        if not stager.has_misfiled_rows():
            break
    return stager
