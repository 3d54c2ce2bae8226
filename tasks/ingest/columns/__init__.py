"""Adds the columns that a spec names but a source does not store: nested fields, vendor presets and derived columns."""

from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

from liftsift.engine import Engine
from liftsift.errors import InputError
from liftsift.spec import Source, UnitSource
from liftsift.spec.parsing.nested_column_paths import candidate_roots
from liftsift.spec.parsing.where_clause import where_columns
from liftsift.spec.sources.vendor_presets import EVENT, PRESETS
from liftsift.tasks.ingest.columns.column_builder import ColumnBuilder
from liftsift.tasks.ingest.columns.derived_columns import Deriver, find_derived_columns
from liftsift.tasks.ingest.columns.vendor_presets import add_columns, keep_exposures, paths_of
from liftsift.tasks.ingest.raw_source import Scan, explaining_read_errors

__all__ = ["JoinAttributes", "find_stored_names", "with_derived_inputs", "with_required_columns"]


JoinAttributes = Callable[[ColumnBuilder, Deriver, list[str]], None]
"""Joins the listed columns from other tables to a source that already has its id and time."""


def with_required_columns(
    engine: Engine,
    scan: Scan,
    source: Source,
    wanted: Mapping[str, str],
    timezone: str = "UTC",
    join_attributes: JoinAttributes | None = None,
    optional: Collection[str] = (),
) -> Scan:
    """Return the scan with a column of each `wanted` name, or raise InputError.

    Each name maps to the spec key that asks for it. The `optional` columns are added too, where that is possible.
    """
    builder, experiment = ColumnBuilder(engine, scan), _experiment(source)
    inputs = with_derived_inputs(source, [*wanted, *optional])
    deriver = Deriver(builder, source, timezone)
    with explaining_read_errors(scan.label, scan.files):
        if source.preset:
            add_columns(builder, source.preset, [*inputs, EVENT] if experiment else inputs)
        if source.preset and experiment:
            keep_exposures(builder, source.preset, experiment, filter(None, (source.id, source.time)))
        if join_attributes:
            deriver.require({name: key for name, key in wanted.items() if name in (source.id, source.time)})
            lacking = [name for name in inputs if not (builder.has(name) or name in (source.columns or {}))]
            join_attributes(builder, deriver, lacking)
        deriver.require(wanted)
        for name in optional:
            with suppress(InputError):
                deriver.require({name: name})
        deriver.check()
    return builder.finished()


def with_derived_inputs(source: Source, wanted: Collection[str]) -> list[str]:
    """Return the wanted names, and those that any derived columns among them use."""
    expressions = find_derived_columns(source, set(wanted)).values()
    return [*wanted, *(name for expression in expressions for name in where_columns(expression))]


def find_stored_names(source: Source, wanted: Collection[str]) -> list[str]:
    """Return every name under which the source may have a column that the wanted ones need."""
    vendors = paths_of(PRESETS[source.preset], with_exposures=bool(_experiment(source))) if source.preset else []
    return list(
        dict.fromkeys(
            root for name in (*with_derived_inputs(source, wanted), *vendors) for root, _ in candidate_roots(name)
        )
    )


def _experiment(source: Source) -> str | None:
    return source.experiment if isinstance(source, UnitSource) else None
