"""The order of a readout's stages, which is the same with and without Prefect."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, ParamSpec, Protocol, TypeVar

from liftsift.cache import Cache, open_cache
from liftsift.engine import Engine, engine_for
from liftsift.fast_startup import postpone_full_collections
from liftsift.results import Results, is_valid
from liftsift.results.stored_forests import FORESTS_FILE, FittedForest, serialize_forests
from liftsift.spec import Spec
from liftsift.tasks.aggregate import Aggregates, aggregate
from liftsift.tasks.alert import Channels, build_outbox, find_recipients, send_alerts
from liftsift.tasks.decide import SensitivityAnalysis, decide_verdicts
from liftsift.tasks.estimate import Fit, fit
from liftsift.tasks.explore import (
    Exploration,
    export_unit_effects,
    find_factors,
    find_posteriors,
    find_subgroups,
    fit_forests,
)
from liftsift.tasks.ingest import Dataset, Frames, read_dataset
from liftsift.tasks.publish import add_folder_context, assemble, origin_file, publish, require_writable, update_index
from liftsift.tasks.publish.store.result_cache import cache_entry, cache_key, find_cached_run
from liftsift.tasks.validate import ValidationResults, declare_event_columns, validate, validate_aggregates
from liftsift.timeline import AsOf, Timeline

P = ParamSpec("P")
T = TypeVar("T")


class StageRunner(Protocol):
    """Wraps a stage's function to decide how it runs: as a plain call, or as a Prefect task with the given name."""

    def __call__(self, name: str, stage: Callable[P, T], /) -> Callable[P, T]: ...


def run_directly(name: str, stage: Callable[P, T], /) -> Callable[P, T]:
    """Return a stage unchanged. This is the `StageRunner` for running without Prefect."""
    return stage


Scope = Literal["checks_only", "full", "full_with_exports"]
"""How much of a readout to compute.

`checks_only` runs every check, but skips the trend, posteriors, forests and sensitivity analyses. `full_with_exports`
also writes the per-unit effects that the spec asks for, and is used when the readout is published.
"""


@dataclass(frozen=True)
class ComputedReadout:
    """A readout's results, with its fitted forests and the file of per-unit effects, if there are any."""

    results: Results
    forests: list[FittedForest]
    unit_effects: Path | None

    @property
    def attachments(self) -> dict[str, bytes | Path]:
        """The extra files to publish beside the results, by file name."""
        files: dict[str, bytes | Path] = {}
        if self.forests:
            files[FORESTS_FILE] = serialize_forests(self.forests)
        if self.unit_effects:
            files[self.unit_effects.name] = self.unit_effects
        return files


def compute_readout(
    spec: Spec,
    as_of: AsOf = None,
    *,
    frames: Frames | None = None,
    memory_limit: str | None = None,
    checks_only: bool = False,
    cache: Cache | None = None,
) -> ComputedReadout:
    """Compute a readout without publishing it. `frames` are tables in memory that replace the spec's paths."""
    with postpone_full_collections(), engine_for(spec, memory_limit, cache) as engine:
        dataset, validation = _ingest_and_validate(engine, spec, as_of, frames, run_directly)
        return _analyze(engine, dataset, validation, frames, run_directly, "checks_only" if checks_only else "full")


def compute_and_publish(
    spec: Spec,
    as_of: AsOf,
    out: Path,
    *,
    memory_limit: str | None = None,
    cache: bool = True,
    channels: Channels | None = None,
    runner: StageRunner = run_directly,
    index: bool = True,
) -> tuple[Results, Path]:
    """Compute a readout, publish it in the output folder and send its alerts. Return the results and the run's folder.

    With `cache`, parsed sources and an earlier run's results are reused as far as they are unchanged. With no
    `channels`, no alerts are sent. Without `index`, the caller must update the index.
    """
    require_writable(out)
    recipients = find_recipients(spec, out, channels)
    with (
        postpone_full_collections(),
        open_cache(out, enabled=cache) as source_cache,
        engine_for(spec, memory_limit, source_cache) as engine,
    ):
        dataset, validation = _ingest_and_validate(engine, spec, as_of, None, runner)
        key = cache_key(dataset, validation)
        cached = find_cached_run(out, key, dataset, validation.checks) if cache else None
        readout = cached or _analyze(engine, dataset, validation, None, runner, "full_with_exports")
        results, files = add_folder_context(readout.results, out), readout.attachments
        files |= (
            cache_entry(key, results, files) | origin_file(spec) | build_outbox(results, dataset.timeline, recipients)
        )
        run_folder = runner("publish", publish)(results, out, files)
    runner("alert", send_alerts)(recipients, out)
    if index:
        runner("update-index", update_index)(out)
    return results, run_folder


def _ingest_and_validate(
    engine: Engine, spec: Spec, as_of: AsOf, frames: Frames | None, runner: StageRunner
) -> tuple[Dataset, ValidationResults]:
    dataset = runner("ingest", read_dataset)(
        engine, spec, Timeline.of(spec, as_of), frames, declare_columns=declare_event_columns
    )
    return dataset, runner("validate", validate)(engine, dataset)


def _analyze(
    engine: Engine,
    dataset: Dataset,
    validation: ValidationResults,
    frames: Frames | None,
    runner: StageRunner,
    scope: Scope,
) -> ComputedReadout:
    """Run the stages after validation: aggregate the metrics, estimate effects, explore them, and decide verdicts."""
    aggregates = runner("aggregate", aggregate)(engine, dataset, trend="none" if scope == "checks_only" else "headline")
    checks = validation.checks + runner("validate-aggregates", validate_aggregates)(dataset, aggregates)
    estimates = runner("fit", fit)(dataset, aggregates)
    exploration = _explore(engine, dataset, aggregates, estimates, runner, scope) if is_valid(checks) else Exploration()
    # `validate` must not reveal effects, and a sensitivity analysis would reveal that there is a verdict to test.
    possible_biases = [] if scope == "checks_only" else validation.bias_findings
    sensitivity_analysis = SensitivityAnalysis(engine, dataset, frames, estimates.boundaries)
    test_results = runner("test", decide_verdicts)(
        sensitivity_analysis, aggregates, estimates, checks + estimates.checks, possible_biases
    )
    dataset.require_unchanged(engine)
    results = assemble(dataset, aggregates, estimates, test_results, exploration, validation.daily)
    return ComputedReadout(results, exploration.forests.fitted, exploration.unit_effects)


def _explore(
    engine: Engine, dataset: Dataset, aggregates: Aggregates, estimates: Fit, runner: StageRunner, scope: Scope
) -> Exploration:
    """Compute the Bayesian posteriors, and the subgroup, factor and forest analyses that the spec asks for."""
    spec, exploration = dataset.spec, Exploration()
    if spec.segments:
        exploration.subgroups, check = runner("subgroups", find_subgroups)(engine, dataset, aggregates)
        exploration.checks.append(check)
    if spec.factors:
        exploration.factors, exploration.slopes, check = runner("factors", find_factors)(engine, dataset, aggregates)
        exploration.checks.append(check)
    if scope == "checks_only":
        return exploration
    headline_rows = [estimate.row for estimate in estimates.headlines.fitted.values()]
    exploration.posteriors = runner("posteriors", find_posteriors)(dataset, aggregates, headline_rows)
    if any(metric.forest for metric in spec.metrics.values()):
        exploration.forests = runner("forests", fit_forests)(engine, dataset, aggregates)
    exported_metrics = {name for name, metric in spec.metrics.items() if metric.forest and metric.forest.export}
    forests_to_export = [forest for forest in exploration.forests.fitted if forest.metric in exported_metrics]
    if scope == "full_with_exports" and forests_to_export:
        exploration.unit_effects = runner("unit-effects", export_unit_effects)(engine, dataset, forests_to_export)
    return exploration
