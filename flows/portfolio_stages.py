"""The order of a portfolio's stages, which is the same with and without Prefect."""

from pathlib import Path

from liftsift.flows.stages import StageRunner, run_directly
from liftsift.results.portfolio import PortfolioResults
from liftsift.spec.portfolio import PortfolioSpec
from liftsift.tasks.portfolio import load_comparisons, rank, validate_comparisons
from liftsift.tasks.publish import require_writable, update_index
from liftsift.tasks.publish.portfolio import publish_portfolio


def compute_portfolio(
    spec: PortfolioSpec, base_folder: Path, frame: object = None, *, runner: StageRunner = run_directly
) -> PortfolioResults:
    """Read, check and rank a portfolio's tests.

    Paths in the spec are relative to `base_folder`. `frame` is a table in memory that replaces the spec's `path`.
    """
    comparisons = runner("ingest", load_comparisons)(spec, base_folder, frame)
    checks = runner("validate", validate_comparisons)(comparisons)
    return runner("rank", rank)(comparisons, checks)


def compute_and_publish(
    spec: PortfolioSpec, base_folder: Path, out: Path, *, runner: StageRunner = run_directly
) -> tuple[PortfolioResults, Path]:
    """Rank a portfolio and publish it in the output folder. Return the results and the new run's folder."""
    require_writable(out)
    results = compute_portfolio(spec, base_folder, runner=runner)
    run_folder = runner("publish", publish_portfolio)(results, out)
    runner("update-index", update_index)(out)
    return results, run_folder
