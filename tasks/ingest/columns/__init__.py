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
from liftsift.tasks.ingest.columns.derived_columns import Deriver, in_use
from liftsift.tasks.ingest.columns.vendor_presets import add_columns, keep_exposures, paths_of
from liftsift.tasks.ingest.raw_source import Scan, explaining_read_errors

__all__ = ["Lender", "columns_behind", "inputs_of", "shaped"]


Lender = Callable[[ColumnBuilder, Deriver, list[str]], None]
"""It gives a source, whose id and time are there already, what it can of the columns that it lacks."""


def shaped(
    engine: Engine,
    scan: Scan,
    source: Source,
    wanted: Mapping[str, str],
    timezone: str = "UTC",
    lend: Lender | None = None,
    if_there: Collection[str] = (),
) -> Scan:
    """Return the scan with a column of each wanted name, or raise InputError.

    Each name maps to the spec key that asks for it.
    """
    builder, experiment, inputs = (
        ColumnBuilder(engine, scan),
        _experiment(source),
        inputs_of(source, [*wanted, *if_there]),
    )
    deriver = Deriver(builder, source, timezone)
    with explaining_read_errors(scan.label, scan.files):
        if source.preset:
            add_columns(builder, source.preset, [*inputs, *[EVENT] * bool(experiment)])
        if source.preset and experiment:
            keep_exposures(builder, source.preset, experiment)
        if lend:
            deriver.require({name: key for name, key in wanted.items() if name in (source.id, source.time)})
            lend(
                builder, deriver, [name for name in inputs if not (builder.has(name) or name in (source.columns or {}))]
            )
        deriver.require(wanted)
        for name in if_there:
            with suppress(InputError):
                deriver.require({name: name})
        deriver.check()
    return builder.finished()


def inputs_of(source: Source, wanted: Collection[str]) -> list[str]:
    """Return the wanted names, and those that any derived columns among them use."""
    return [*wanted, *(name for each in in_use(source, set(wanted)).values() for name in where_columns(each))]


def columns_behind(source: Source, wanted: Collection[str]) -> list[str]:
    """Return every name under which the source may have a column that the wanted ones need."""
    vendors = paths_of(PRESETS[source.preset], with_exposures=bool(_experiment(source))) if source.preset else []
    return list(
        dict.fromkeys(root for name in (*inputs_of(source, wanted), *vendors) for root, _ in candidate_roots(name))
    )


def _experiment(source: Source) -> str | None:
    return source.experiment if isinstance(source, UnitSource) else None
