"""Opens the sources that a spec names, each as its own view in the engine."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from liftsift.engine import Engine
from liftsift.errors import InputError, suggest_name
from liftsift.formatting import quote
from liftsift.spec import Source, Spec
from liftsift.tasks.ingest.columns import JoinAttributes, find_stored_names, with_required_columns
from liftsift.tasks.ingest.connectors.partition_pruning import PartitionFilter
from liftsift.tasks.ingest.open_source import open_source
from liftsift.tasks.ingest.raw_source import Scan
from liftsift.tasks.ingest.staging.required_columns import RequiredColumns

IDENTITIES = "identities"

Frames = Mapping[str, object]


def every_source(spec: Spec) -> dict[str, Source]:
    return {**spec.sources, **spec.attributes, **({IDENTITIES: spec.identities} if spec.identities else {})}


@dataclass(frozen=True)
class Opener:
    """Opens a spec's sources. `frames` are tables in memory that take the place of some sources' paths."""

    engine: Engine
    spec: Spec
    frames: Frames

    def __post_init__(self) -> None:
        if not isinstance(self.frames, Mapping):
            raise InputError('`data` must map source names to tables, as in data={"units": frame}.')
        for name in self.frames:
            if name not in (known := every_source(self.spec)):
                raise InputError(f"data: there is no source {quote(name)}. {suggest_name(name, known, what='sources')}")

    def open_raw(
        self, name: str, wanted: Collection[str] | None, partition_filter: PartitionFilter | None = None
    ) -> Scan:
        """Open a source as it is stored, with at least those of the `wanted` columns that it has."""
        source, frame = every_source(self.spec)[name], self.frames.get(name)
        columns = None if wanted is None else find_stored_names(source, wanted)
        return open_source(self.engine, name, source, self.spec.folder, frame, partition_filter, columns)

    def open_with_columns(
        self,
        name: str,
        needs: RequiredColumns,
        partition_filter: PartitionFilter | None = None,
        join_attributes: JoinAttributes | None = None,
    ) -> Scan:
        """Open a source with the nested, derived and joined columns that are needed, or raise InputError."""
        scan = self.open_raw(name, None if needs.all_columns else [*needs.columns, *needs.optional], partition_filter)
        return with_required_columns(
            self.engine, scan, needs.source, needs.columns, self.spec.timezone, join_attributes, needs.optional
        )
