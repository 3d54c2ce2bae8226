"""The order of a readout's stages. The Prefect flow and the direct path both follow it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, ParamSpec, Protocol, TypeVar

from liftsift.engine import Engine, engine_for
from liftsift.results import Results, is_valid
from liftsift.results.stored_forests import FORESTS_FILE, FittedForest, packed
from liftsift.spec import Spec
from liftsift.tasks.aggregate import Aggregates, aggregate
from liftsift.tasks.alert import Channels, audience_of, outbox, send_alerts
from liftsift.tasks.decide import Rereader, run_tests
from liftsift.tasks.estimate import Fit, fit
from liftsift.tasks.explore import Explored, export, find_factors, find_posteriors, find_subgroups, fit_forests
from liftsift.tasks.ingest import Dataset, Frames
from liftsift.tasks.ingest.totals.read_totals import reader_of
from liftsift.tasks.publish import assemble, origin, publish, require_writable, update_index
from liftsift.tasks.publish.store.result_cache import cache_entry, cache_key, earlier_run
from liftsift.tasks.validate import Validated, validate, validate_aggregates
from liftsift.timeline import AsOf, Timeline

P = ParamSpec("P")
T = TypeVar("T")


class Runner(Protocol):
    """How a stage is carried out: as a plain call, or as a Prefect task of that name."""

    def __call__(self, name: str, stage: Callable[P, T], /) -> Callable[P, T]: ...


def directly(name: str, stage: Callable[P, T], /) -> Callable[P, T]:
    return stage


Depth = Literal["brief", "whole", "stored"]
"""A brief readout has every check, but no trend, posteriors or forests. One that is stored has their exports too."""


@dataclass(frozen=True)
class Computed:
    results: Results
    forests: list[FittedForest]
    unit_effects: Path | None

    @property
    def attachments(self) -> dict[str, bytes | Path]:
        files: dict[str, bytes | Path] = {FORESTS_FILE: packed(self.forests)} if self.forests else {}
        return files | ({self.unit_effects.name: self.unit_effects} if self.unit_effects else {})


def compute(
    spec: Spec,
    as_of: AsOf = None,
    *,
    frames: Frames | None = None,
    memory_limit: str | None = None,
    brief: bool = False,
) -> Computed:
    with engine_for(spec, memory_limit) as engine:
        dataset, validated = _checked(engine, spec, as_of, frames, directly)
        return _compute(engine, dataset, validated, frames, directly, "brief" if brief else "whole")


def compute_and_publish(
    spec: Spec,
    as_of: AsOf,
    out: Path,
    *,
    memory_limit: str | None = None,
    cache: bool = True,
    channels: Channels | None = None,
    run: Runner = directly,
) -> tuple[Results, Path]:
    """With no `channels`, alerts are held."""
    require_writable(out)
    audience = audience_of(spec, out, channels)
    with engine_for(spec, memory_limit) as engine:
        dataset, validated = _checked(engine, spec, as_of, None, run)
        key = cache_key(dataset, validated)
        found = (cache and earlier_run(out, key, dataset, validated.checks)) or _compute(
            engine, dataset, validated, None, run, "stored"
        )
        results, files = found.results, found.attachments
        files |= cache_entry(key, results, files) | origin(spec) | outbox(results, dataset.timeline, audience)
        folder = run("publish", publish)(results, out, files)
    run("alert", send_alerts)(audience, out)
    run("update-index", update_index)(out)
    return results, folder


def _checked(engine: Engine, spec: Spec, as_of: AsOf, frames: Frames | None, run: Runner) -> tuple[Dataset, Validated]:
    dataset = run("ingest", reader_of(spec))(engine, spec, Timeline.of(spec, as_of), frames)
    return dataset, run("validate", validate)(engine, dataset)


def _compute(
    engine: Engine, dataset: Dataset, validated: Validated, frames: Frames | None, run: Runner, depth: Depth
) -> Computed:
    aggregates = run("aggregate", aggregate)(engine, dataset, trend="none" if depth == "brief" else "headline")
    checks = validated.checks + run("validate-aggregates", validate_aggregates)(dataset, aggregates)
    fitted = run("fit", fit)(dataset, aggregates)
    explored = _explore(engine, dataset, aggregates, fitted, run, depth) if is_valid(checks) else Explored()
    # To weigh a fault would give away that there is a verdict.
    suspect = [] if depth == "brief" else validated.suspect
    rereader = Rereader(engine, dataset, frames)
    tested = run("test", run_tests)(rereader, aggregates, fitted, checks + fitted.checks, suspect)
    dataset.require_unchanged()
    results = assemble(dataset, aggregates, fitted, tested, explored, validated.daily)
    return Computed(results, explored.forests.fitted, explored.unit_effects)


def _explore(
    engine: Engine, dataset: Dataset, aggregates: Aggregates, fitted: Fit, run: Runner, depth: Depth
) -> Explored:
    spec, found = dataset.spec, Explored()
    if spec.segments:
        found.subgroups, check = run("subgroups", find_subgroups)(engine, dataset, aggregates)
        found.checks.append(check)
    if spec.factors:
        found.factors, found.slopes, check = run("factors", find_factors)(engine, dataset, aggregates)
        found.checks.append(check)
    if depth != "brief":
        headlines = [each.row for each in fitted.headlines.fitted.values()]
        found.posteriors = run("posteriors", find_posteriors)(engine, dataset, aggregates, headlines)
    if depth != "brief" and any(metric.forest for metric in spec.metrics.values()):
        found.forests = run("forests", fit_forests)(engine, dataset, aggregates)
    exporting = {name for name, metric in spec.metrics.items() if metric.forest and metric.forest.export}
    if depth == "stored" and (wanted := [forest for forest in found.forests.fitted if forest.metric in exporting]):
        found.unit_effects = run("unit-effects", export)(engine, dataset, wanted)
    return found
