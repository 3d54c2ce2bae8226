"""Stage 1: read the sources into the engine, and settle which units are in the experiment."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce

from liftsift.engine import Engine, open_engine
from liftsift.errors import InputError, TransientError, suggestion
from liftsift.formats import counted, quoted
from liftsift.spec import UNITS, Source, Spec
from liftsift.spec.addresses import is_url
from liftsift.stats.estimation.shapes import Shape
from liftsift.tasks.ingest.cohort import Cohort, build_cohort
from liftsift.tasks.ingest.connectors.files import matching_paths, require_unchanged
from liftsift.tasks.ingest.needs import needs_of
from liftsift.tasks.ingest.scan import Scan
from liftsift.tasks.ingest.sources import open_source
from liftsift.tasks.ingest.staging import stage
from liftsift.tasks.ingest.table import Table
from liftsift.tasks.ingest.values.ids import align_ids
from liftsift.timeline import Timeline

__all__ = ["Cohort", "Dataset", "Frames", "Table", "ingest", "look_over"]

log = logging.getLogger(__name__)

Frames = Mapping[str, object]

QUICK_BYTES = 100_000_000


@dataclass(frozen=True)
class Dataset:
    """References to tables in the engine. It holds no rows."""

    spec: Spec
    timeline: Timeline
    tables: dict[str, Table]
    cohort: Cohort

    @property
    def units(self) -> Table:
        return self.tables[UNITS]

    @property
    def shares(self) -> dict[str, float]:
        """Each variant's planned share of the units, control first: as declared, or as observed, or half each."""
        spec, cohort = self.spec, self.cohort
        observed = dict(zip(cohort.variants, cohort.clusters or cohort.units, strict=True))
        weights = spec.allocation or (
            observed if spec.units.variant else {spec.control or "control": 1, "treatment": 1}
        )
        live = sorted((name for name in weights if weights[name]), key=lambda name: name != spec.control)
        return {name: weights[name] / sum(weights.values()) for name in live}

    @property
    def progress(self) -> float | None:
        """At an interim look, the share of the planned units that are in."""
        return max(sum(self.cohort.units), 1) / self.spec.planned_units if self.timeline.look == "interim" else None

    @property
    def logs(self) -> dict[str, Table]:
        return {name: table for name, table in self.tables.items() if name != UNITS}

    def known_shape(self, column: str) -> Shape | None:
        """The shape of a column of the units' numbers, where the census has found it."""
        arms, census = self.cohort.census, self.units.census
        if not (arms and census and self.units.is_whole(column)):
            return None
        return reduce(Shape.merge, (arm.shapes[census.whole[self.units.numbers[column]]] for arm in arms))

    def require_unchanged(self) -> None:
        """Call this after the last query, since a lazy table's files must hold still until then."""
        require_unchanged([file for table in self.tables.values() if table.lazy for file in table.files])


def ingest(
    engine: Engine, spec: Spec, timeline: Timeline, frames: Frames | None = None, *, copy: bool = False
) -> Dataset:
    """Load every source that the spec uses, or raise InputError.

    A large log is left in its files. Unless `copy` is set, so is a large unit table that needs no join or sort.
    """
    lone_table = not copy and len(_in_use(spec)) == 1 and not spec.units.cluster
    tables = {}
    for name, scan in _opened(engine, spec, _checked(frames, spec)).items():
        log.info("Reading %s", scan.label)
        tables[name] = stage(engine, scan, needs_of(spec, name), spec.timezone, may_be_lazy=lone_table or name != UNITS)
        log.debug("Read %s from %s", counted(tables[name].input.rows, "row"), scan.label)
    for name in tables.keys() - {UNITS}:
        tables[name] = align_ids(engine, tables[name], tables[UNITS])
    return Dataset(spec, timeline, tables, build_cohort(engine, spec, timeline, tables[UNITS]))


def look_over(spec: Spec) -> None:
    """Raise InputError for a missing file or column, where that can be seen quickly. `ingest` checks again."""
    sources = _in_use(spec).values()
    if spec.engine != "duckdb" or any(source.database or is_url(source.path or "") for source in sources):
        return
    paths = [path for source in sources if source.path for path in matching_paths(source.path, spec.folder)]
    with suppress(TransientError, OSError), open_engine(spec.timezone) as engine:
        if sum(path.stat().st_size for path in paths) <= QUICK_BYTES:
            _opened(engine, spec, {})


def _in_use(spec: Spec) -> dict[str, Source]:
    names = {UNITS, *(metric.events for metric in spec.metrics.values()), *(e.source for e in spec.expectations)}
    return {name: source for name, source in spec.sources.items() if name in names}


def _opened(engine: Engine, spec: Spec, frames: Frames) -> dict[str, Scan]:
    scans = {
        name: open_source(engine, f"source{index}", name, source, spec.folder, frames.get(name))
        for index, (name, source) in enumerate(_in_use(spec).items())
    }
    return {name: scan.require(needs_of(spec, name).columns) for name, scan in scans.items()}


def _checked(frames: Frames | None, spec: Spec) -> Frames:
    if frames is None:
        return {}
    if not isinstance(frames, Mapping):
        raise InputError('`data` maps source names to tables, as in data={"units": frame}.')
    for name in frames:
        if name not in spec.sources:
            raise InputError(
                f"data: there is no source {quoted(name)}. {suggestion(name, spec.sources, what='sources')}"
            )
    return frames
