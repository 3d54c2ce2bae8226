"""The order of a portfolio's stages. The Prefect flow and the direct path both follow it."""

from pathlib import Path

from liftsift.flows.stages import Runner, directly
from liftsift.results.portfolio import PortfolioResults
from liftsift.spec.portfolio import PortfolioSpec
from liftsift.tasks.portfolio import gather, rank, validate_entries
from liftsift.tasks.publish import require_writable, update_index
from liftsift.tasks.publish.portfolio import publish_portfolio


def compute(spec: PortfolioSpec, folder: Path, frame: object = None, *, run: Runner = directly) -> PortfolioResults:
    entries = run("ingest", gather)(spec, folder, frame)
    checks = run("validate", validate_entries)(entries)
    return run("rank", rank)(entries, checks)


def compute_and_publish(
    spec: PortfolioSpec, folder: Path, out: Path, *, run: Runner = directly
) -> tuple[PortfolioResults, Path]:
    require_writable(out)
    results = compute(spec, folder, run=run)
    published = run("publish", publish_portfolio)(results, out)
    run("update-index", update_index)(out)
    return results, published
