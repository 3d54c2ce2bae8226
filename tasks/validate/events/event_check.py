"""The interface of a check on events, and the one pass over the blocks that serves all such checks.

To add one, write a subclass in a new module of this folder.
"""

import pkgutil
from abc import ABC, abstractmethod
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from liftsift.engine import Block, Engine, Sql
from liftsift.spec.check_names import CHECKS
from liftsift.tasks.aggregate.events.block_events import BlockLogs, Events
from liftsift.tasks.aggregate.events.event_metrics import EventMetric, define_event_metrics
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.diagnostic_columns import DiagnosticColumns
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.validate.findings import Finding

Summary = TypeVar("Summary")
MAX_DAYS = 366


class EventCheck(ABC, Generic[Summary]):
    """A check that summarises each block's events, and judges the merged summaries.

    An instance is sent to wherever the blocks are, so it keeps only what `summarise` needs, and not the dataset.
    """

    name: ClassVar[str]

    @abstractmethod
    def __init__(self, dataset: Dataset) -> None: ...

    @staticmethod
    def declare_columns(scan: Scan, needs: RequiredColumns, diagnostic: DiagnosticColumns) -> dict[str, Sql]:
        """Return any further columns that the check needs of a log, as SQL on its scan.

        They are added to the log's table, and if their name starts with `block_` also to each block's events.
        """
        return {}

    @abstractmethod
    def summarise(self, logs: BlockLogs) -> Summary:
        """Summarise one block as counts, arrays, accumulators, or dicts and lists of those, which can be merged."""

    @abstractmethod
    def judge(self, engine: Engine, dataset: Dataset, summary: Summary) -> Finding | None:
        """Return what was found, or None if the check does not apply."""


@dataclass(frozen=True, eq=False)
class EventStream:
    """The timed events that some metrics share: those of one log, filter and column."""

    definition: EventMetric
    metrics: list[str]

    def without_zeros(self, events: Events) -> Events:
        """Leave out the events with an amount of zero or none, since tracking that sends only zeros is lost too."""
        column = self.definition.column
        return events.where(np.abs(events[column]) > 0) if column else events

    def count_nonzero(self, events: Events) -> int:
        column = self.definition.column
        return int(np.count_nonzero(np.abs(events[column]) > 0)) if column else len(events["row"])


def find_streams(dataset: Dataset) -> list[EventStream]:
    """Return the streams of the spec's metrics, or none if no event has a day to be counted on."""
    streams: dict[object, EventStream] = {}
    for name, metric in define_event_metrics(dataset).items():
        if metric.log.is_timed:
            key = metric.log.name, dataset.spec.metrics[name].where, metric.column, min(metric.delay, 0)
            streams.setdefault(key, EventStream(metric, [])).metrics.append(name)
    return list(streams.values()) if find_event_days(dataset) else []


def find_event_days(dataset: Dataset) -> range:
    """Return the days from the first exposure to the last event, or the latest of them if they are many."""
    if not (marks := dataset.event_days):
        return range(0)
    first = dataset.timeline.day(dataset.cohort.coverage.first) if dataset.cohort.coverage else min(marks)
    return range(max(first, max(marks) + 1 - MAX_DAYS), max(marks) + 1)


def declare_event_columns(scan: Scan, needs: RequiredColumns, diagnostic: DiagnosticColumns) -> dict[str, Sql]:
    """Return the columns that all checks on events need of a log."""
    return {
        name: column
        for check in _list_checks()
        for name, column in check.declare_columns(scan, needs, diagnostic).items()
    }


def run_event_checks(engine: Engine, dataset: Dataset) -> list[Finding | None]:
    if not (dataset.logs and dataset.blocks):
        return []
    checks = [check(dataset) for check in _list_checks()]

    def summarise(block: Block) -> list[Any]:
        logs = BlockLogs(block)
        return [check.summarise(logs) for check in checks]

    summaries = dataset.blocks.reduce(summarise)
    return [check.judge(engine, dataset, summary) for check, summary in zip(checks, summaries, strict=True)]


def _list_checks() -> list[type[EventCheck[Any]]]:
    """Return the checks of this folder's modules, in the order of `CHECKS`, and then any that it does not list."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        import_module(f"{__package__}.{module.name}")
    by_name = {check.name: check for check in EventCheck.__subclasses__()}
    return [by_name[name] for name in dict.fromkeys([*CHECKS, *by_name]) if name in by_name]
