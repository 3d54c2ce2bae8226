"""The order of a readout's stages. The Prefect flow and the direct path both follow it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import ParamSpec, Protocol, TypeVar

from liftsift.engine import Engine, engine_for
from liftsift.results import Check, Effect, Results, is_valid
from liftsift.results.forest_file import FORESTS_FILE, FittedForest, packed
from liftsift.spec import Spec
from liftsift.tasks.aggregate import Aggregates, aggregate
from liftsift.tasks.alert import Channels, audience_of, outbox, send_alerts
from liftsift.tasks.explore import Explored, export, find_factors, find_posteriors, find_subgroups, fit_forests
from liftsift.tasks.fit import fit
from liftsift.tasks.ingest import Dataset, Frames, ingest
from liftsift.tasks.publish import assemble, publish, require_writable, update_index
from liftsift.tasks.publish.store.reuse import cache_entry, cache_key, earlier_run
from liftsift.tasks.test import run_tests
from liftsift.tasks.validate import validate, validate_aggregates
from liftsift.timeline import AsOf, Timeline

P = ParamSpec("P")
T = TypeVar("T")


class Runner(Protocol):
    """How a stage is carried out: as a plain call, or as a Prefect task of that name."""

    def __call__(self, name: str, stage: Callable[P, T], /) -> Callable[P, T]: ...


def directly(name: str, stage: Callable[P, T], /) -> Callable[P, T]:
    return stage


@dataclass(frozen=True)
class Computed:
    dataset: Dataset
    results: Results
    forests: list[FittedForest]


def compute(
    spec: Spec,
    as_of: AsOf = None,
    *,
    frames: Frames | None = None,
    memory_limit: str | None = None,
    brief: bool = False,
) -> Computed:
    """A `brief` readout has every check, but no trend, posteriors or forests."""
    with engine_for(spec, memory_limit) as engine:
        return _compute(engine, *_checked(engine, spec, as_of, frames, directly), directly, brief=brief)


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
    audience = audience_of(spec, channels)
    with engine_for(spec, memory_limit) as engine:
        dataset, checks = _checked(engine, spec, as_of, None, run)
        key = cache_key(engine, dataset, checks)
        if cache and (earlier := earlier_run(out, key, dataset, checks)):
            results, files = earlier.results, earlier.attachments
        else:
            computed = _compute(engine, dataset, checks, run, brief=False)
            results, files = computed.results, _attachments(engine, computed, run)
        files |= {**cache_entry(key, results, files), **outbox(results, dataset.timeline, audience)}
        folder = run("publish", publish)(results, out, files)
    run("alert", send_alerts)(audience, out)
    run("update-index", update_index)(out)
    return results, folder


def _checked(
    engine: Engine, spec: Spec, as_of: AsOf, frames: Frames | None, run: Runner
) -> tuple[Dataset, list[Check]]:
    dataset = run("ingest", ingest)(engine, spec, Timeline.of(spec, as_of), frames)
    return dataset, run("validate", validate)(engine, dataset)


def _compute(engine: Engine, dataset: Dataset, checks: list[Check], run: Runner, *, brief: bool) -> Computed:
    aggregates = run("aggregate", aggregate)(engine, dataset, trend="none" if brief else "headline")
    checks = checks + run("validate-aggregates", validate_aggregates)(dataset, aggregates)
    fitted = run("fit", fit)(dataset, aggregates)
    tested = run("test", run_tests)(dataset, aggregates, fitted, checks + fitted.checks)
    explored = (
        _explore(engine, dataset, aggregates, tested.effects, run, brief=brief) if is_valid(checks) else Explored()
    )
    dataset.require_unchanged()
    return Computed(dataset, assemble(dataset, aggregates, fitted, tested, explored), explored.forests.fitted)


def _explore(
    engine: Engine, dataset: Dataset, aggregates: Aggregates, effects: list[Effect], run: Runner, *, brief: bool
) -> Explored:
    spec, found = dataset.spec, Explored()
    if spec.segments:
        found.subgroups, check = run("subgroups", find_subgroups)(engine, dataset, aggregates)
        found.checks.append(check)
    if spec.factors:
        found.factors, found.slopes, check = run("factors", find_factors)(engine, dataset, aggregates)
        found.checks.append(check)
    if not brief:
        found.posteriors = run("posteriors", find_posteriors)(engine, dataset, aggregates, effects)
    if not brief and any(metric.forest for metric in spec.metrics.values()):
        found.forests = run("forests", fit_forests)(engine, dataset, aggregates)
    return found


def _attachments(engine: Engine, computed: Computed, run: Runner) -> dict[str, bytes | Path]:
    files: dict[str, bytes | Path] = {FORESTS_FILE: packed(computed.forests)} if computed.forests else {}
    exporting = {
        name for name, metric in computed.dataset.spec.metrics.items() if metric.forest and metric.forest.export
    }
    if wanted := [forest for forest in computed.forests if forest.metric in exporting]:
        path = run("unit-effects", export)(engine, computed.dataset, wanted)
        files[path.name] = path
        computed.dataset.require_unchanged()
    return files
