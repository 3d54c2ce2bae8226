"""The order of a readout's stages. The Prefect flow and the direct path both follow it."""

from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, Protocol, TypeVar

from liftsift.results import Results
from liftsift.spec import Spec
from liftsift.tasks.aggregate import Trend, aggregate
from liftsift.tasks.engine import open_engine
from liftsift.tasks.fit import fit
from liftsift.tasks.ingest import Frames, ingest
from liftsift.tasks.publish import assemble, publish, require_writable, update_index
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


def compute(
    spec: Spec, as_of: AsOf = None, *, frames: Frames | None = None, trend: Trend = "headline", run: Runner = directly
) -> Results:
    timeline = Timeline.of(spec, as_of)
    interim = timeline.look == "interim"
    with open_engine(spec.timezone) as engine:
        dataset = run("ingest", ingest)(engine, spec, timeline, frames)
        checks = run("validate", validate)(engine, dataset)
        aggregates = run("aggregate", aggregate)(engine, dataset, trend=trend)
    checks = checks + run("validate-aggregates", validate_aggregates)(dataset, aggregates)
    fitted = run("fit", fit)(dataset, aggregates)
    checks = checks + fitted.checks
    tested = run("test", run_tests)(spec, fitted, checks, interim=interim)
    return assemble(dataset, aggregates, checks, fitted, tested)


def compute_and_publish(spec: Spec, as_of: AsOf, out: Path, *, run: Runner = directly) -> tuple[Results, Path]:
    require_writable(out)
    results = compute(spec, as_of, run=run)
    folder = run("publish", publish)(results, out)
    run("update-index", update_index)(out)
    return results, folder
