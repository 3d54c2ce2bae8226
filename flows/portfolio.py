"""A portfolio as a Prefect flow."""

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
    """Rank the tests of a spec, a table or a folder of readouts, publish under `out`, and return the run's folder.

    `settings` are keys of a portfolio's spec, which take the place of its own.
    """
    spec, start = as_task("load-spec", load_portfolio)(source, settings)
    results, folder = compute_and_publish(spec, start, Path(out).expanduser(), run=as_task)
    as_task("create-artifact", create_artifact)(as_markdown(results, folder.absolute() / REPORT_FILE), folder)
    return folder
