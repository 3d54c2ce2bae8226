"""The check for a slice of a metric's events, such as one payment method, that one variant has and another lacks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from liftsift.engine import Engine, Sql
from liftsift.formatting import format_number, format_percent, join_names, pluralize, quote
from liftsift.spec.fixes import SpecFix, describe_fixes
from liftsift.spec.parsing.where_clause import exclude_value
from liftsift.stats.array_types import Floats
from liftsift.stats.diagnostics.allocation_change import independence_p
from liftsift.tasks.aggregate.events.block_events import BlockLogs
from liftsift.tasks.aggregate.events.event_metrics import EventMetric, define_event_metrics
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.diagnostic_columns import DiagnosticColumns
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns
from liftsift.tasks.validate.events.event_check import EventCheck
from liftsift.tasks.validate.findings import Finding, PossibleBias
from liftsift.tasks.validate.wording import label_names

SLICE_ALPHA, MIN_EVENTS, MAX_REPORTED = 1e-6, 10, 3
# A column's values are told apart by a hash with so many values.
CODES = 2048
# A variant lacks a slice if it has under this proportion of the rate in the variant that has most.
LACKING = 0.05
# A slice's values are out of scale at this factor from the rest. One that no variant lacks needs the larger factor.
OUT_OF_SCALE, FAR_OUT_OF_SCALE = 8, 30
MAX_STREAMS = 10


class _Stream(NamedTuple):
    """The events that some `metrics` share, and how many columns of its log to slice them by."""

    definition: EventMetric
    metrics: list[str]
    columns: int


class _Slice(NamedTuple):
    """The events with one value of a column. `scale` is their typical amount over that of the other events."""

    column: int
    code: int
    events: Floats
    proportion: float
    scale: float


class EventSlices(EventCheck[list[list[Floats]]]):
    """Counts the events of the primary metrics and guardrails by variant and by each value of the log's categories."""

    name = "event_slices"

    def __init__(self, dataset: Dataset) -> None:
        spec, streams = dataset.spec, dict[object, _Stream]()
        deciding = {part for name in spec.deciding for part in spec.parts(name)}
        for name, metric in define_event_metrics(dataset).items():
            columns = len(dataset.logs[metric.log.name].diagnostic_columns.slices)
            if name in deciding and columns:
                definition = metric if spec.metrics[name].reads_numbers else replace(metric, column=None)
                key = metric.log.name, metric.conditions, definition.column
                streams.setdefault(key, _Stream(definition, [], columns)).metrics.append(name)
        self._streams, self._arms = [*streams.values()][:MAX_STREAMS], len(dataset.cohort.variants)

    @staticmethod
    def declare_columns(scan: Scan, needs: RequiredColumns, diagnostic: DiagnosticColumns) -> dict[str, Sql]:
        columns: dict[str, Sql] = {}
        for index, raw in enumerate(scan.columns[name].sql for name in diagnostic.slices):
            columns |= {f"slice{index}": raw, f"block_slice{index}": f"(hash({raw}) % {CODES})::SMALLINT"}
        return columns

    def summarise(self, logs: BlockLogs) -> list[list[Floats]]:
        return [list(self._count(logs, stream)) for stream in self._streams]

    def _count(self, logs: BlockLogs, stream: _Stream) -> Iterator[Floats]:
        """Yield for each column the events and the sum of their amounts' logarithms, each as arms × codes."""
        metric = stream.definition
        events = logs.after(metric.log, metric.conditions)
        events = events.where(np.abs(events[metric.column]) > 0) if metric.column else events
        offsets, size = (logs.block["arm"] * CODES).take(events["row"]), self._arms * CODES
        sizes = np.log(np.abs(events[metric.column])) if metric.column else None
        for index in range(stream.columns):
            cells = offsets + events[f"block_slice{index}"]
            totals = np.zeros(size) if sizes is None else np.bincount(cells, sizes, size)
            yield np.array([np.bincount(cells, minlength=size), totals], dtype=float).reshape(2, self._arms, CODES)

    def judge(self, engine: Engine, dataset: Dataset, summary: list[list[Floats]]) -> Finding | None:
        if self._arms < 2 or not any(events.any(axis=0).sum() > 1 for counts in summary for events, _ in counts):
            return None
        problems, fixes, biased, seen = [], list[SpecFix](), list[str](), set[object]()
        for stream, counts in zip(self._streams, summary, strict=True):
            log = stream.definition.log.name
            candidates = sorted(_find_candidates(counts), key=lambda one: -abs(np.log(one.scale)))
            for found in candidates[:MAX_REPORTED]:
                is_out_of_scale = not 1 / OUT_OF_SCALE < found.scale < OUT_OF_SCALE
                if (log, found.column, found.code) in seen and not is_out_of_scale:
                    continue
                if not (confirmed := _confirm(engine, dataset, stream, found)):
                    continue
                seen.add((log, found.column, found.code))
                (value,), column = confirmed, dataset.logs[log].diagnostic_columns.slices[found.column]
                scale = f", with amounts about {format_number(found.scale, digits=2)} times the others'"
                problems.append(f"{_describe(dataset, stream, found, column, value)}{scale * is_out_of_scale}.")
                for name in stream.metrics if is_out_of_scale else ():
                    where = exclude_value(dataset.spec.metrics[name].where, column, value)
                    fixes.append(SpecFix(("metrics", name), "where", where, guess=True))
                    biased.append(name)
        advice, possible_bias = "If the treatment is meant to add such events, nothing is wrong.", None
        if biased:
            advice = (
                f"If those amounts are in other units, convert them, or leave them out with {describe_fixes(fixes)}."
            )
            possible_bias = PossibleBias("Some events that the variants do not have equally are out of scale.", biased)
        pass_message = "No kind of event that a primary metric or guardrail counts is found in only some variants."
        return Finding.from_problems(self.name, problems, pass_message, advice, fixes, possible_bias)


def _find_candidates(by_column: list[Floats]) -> Iterator[_Slice]:
    """Yield the slices that some variant lacks or that are far out of scale, judging by events and not yet by units."""
    for column, (events, sizes) in enumerate(by_column):
        has_events, totals = events.any(axis=1), events.sum(axis=0)
        rates = events[has_events] / events[has_events].sum(axis=1, keepdims=True)
        is_lacking = rates.min(axis=0, initial=1) < LACKING * rates.max(axis=0, initial=0)
        # A column with no value that the variants share only names the variant.
        names_variant = is_lacking[totals > 0].all()
        for code in np.flatnonzero((totals >= MIN_EVENTS) & (totals < totals.sum())).tolist():
            own = sizes[:, code].sum()
            scale = float(np.exp(own / totals[code] - (sizes.sum() - own) / (totals.sum() - totals[code])))
            is_far = not 1 / FAR_OUT_OF_SCALE < scale < FAR_OUT_OF_SCALE and 2 * totals[code] < totals.sum()
            if (is_far or is_lacking[code]) and not names_variant:
                yield _Slice(column, code, events[:, code], totals[code] / totals.sum(), scale)


def _confirm(engine: Engine, dataset: Dataset, stream: _Stream, found: _Slice) -> tuple[object] | None:
    """Return a slice's value, if the variants differ beyond chance in how many units, or clusters, have it."""
    table, cohort = dataset.logs[stream.definition.log.name], dataset.cohort
    key, where = table.join_column(dataset.unit_table), dataset.spec.metrics[stream.metrics[0]].where
    rows = engine.rows(
        f"""SELECT arm, count(DISTINCT coalesce(cluster_number, unit)), min(slice{found.column})
            FROM {table.name} JOIN (SELECT {key}, arm, unit, cluster_number FROM {cohort.table}) AS units USING ({key})
            WHERE block_slice{found.column} = {found.code} AND {table.passes(where)} GROUP BY arm ORDER BY arm"""
    )
    sizes, having = np.array(cohort.clusters or cohort.arm_sizes), np.zeros(len(cohort.arm_sizes), dtype=np.int64)
    for arm, count, _ in rows:
        having[arm] = count
    return (rows[0][2],) if independence_p(np.array([having, sizes - having])) < SLICE_ALPHA else None


def _describe(dataset: Dataset, stream: _Stream, found: _Slice, column: str, value: object) -> str:
    counts = join_names(
        f"{pluralize(int(count), 'event')} in {quote(variant)}"
        for variant, count in zip(dataset.cohort.variants, found.events, strict=True)
    )
    return (
        f"{format_percent(found.proportion)} of the events of the {label_names('metric', stream.metrics)} have "
        f"{'no value' if value is None else quote(value)} as their {quote(column)}: {counts}"
    )
