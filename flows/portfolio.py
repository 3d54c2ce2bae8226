"""The Prefect flow that ranks a portfolio of tests."""

from pathlib import Path
from typing import Any

from prefect import flow

from liftsift.flows.portfolio_stages import compute_and_publish
from liftsift.flows.runtime.artifacts import create_artifact
from liftsift.flows.runtime.prefect_tasks import as_task
from liftsift.spec.portfolio import load_portfolio
from liftsift.tasks.publish import REPORT_FILE
from liftsift.tasks.publish.report.portfolio_text import as_markdown


@flow(name="liftsift-portfolio", persist_result=False)
def portfolio_flow(
    source: str | Path | dict[str, Any], out: str | Path = "readouts", settings: dict[str, Any] | None = None
) -> Path:
    """Rank many finished A/B tests, choose which to ship, and publish the report.

    Args:
        source: A portfolio spec (a path or a mapping), the path of a table with one row per variant of each test, or
            the path of a folder of readouts.
        out: The folder to publish in.
        settings: Portfolio spec keys that override those of the source, such as `{"alpha": 0.1}`.

    Returns:
        The folder of the published run, which holds report.html and portfolio.json.

    Raises:
        InputError: The spec, the table or the output folder cannot be used.
        LiftsiftError: A file still cannot be read or written after two retries.

    Example:
        >>> import pandas as pd
        >>> import liftsift
        >>> from liftsift.flows.portfolio import portfolio_flow
        >>> tests = pd.DataFrame({
        ...     "test": ["banner", "banner", "search", "search"],
        ...     "arm": ["control", "new", "control", "new"],
        ...     "n": 10_000,
        ...     "conversions": [500, 505, 500, 620],
        ... })
        >>> tests.to_csv("tests.csv", index=False)
        >>> run_folder = portfolio_flow("tests.csv", out="readouts", settings={"alpha": 0.1})
        >>> liftsift.read_portfolio(run_folder).ranking.query("selected")["test"].tolist()
        ['search']
    """
    spec, base_folder = as_task("load-spec", load_portfolio)(source, settings)
    results, run_folder = compute_and_publish(spec, base_folder, Path(out).expanduser(), runner=as_task)
    summary = as_markdown(results, run_folder.absolute() / REPORT_FILE)
    as_task("create-artifact", create_artifact)(summary, run_folder)
    return run_folder
