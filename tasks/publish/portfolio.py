"""Publishing a portfolio."""

import logging
from pathlib import Path

import pyarrow as pa

from liftsift.results.portfolio import PORTFOLIO_FILE, PortfolioResults, Summary
from liftsift.tasks.publish.report import portfolio_text
from liftsift.tasks.publish.report.charts import portfolio as portfolio_charts
from liftsift.tasks.publish.report.html_pages import REPORT_FILE, render, spec_text
from liftsift.tasks.publish.store.result_tables import TIME, as_csv, as_parquet, as_table, table_of
from liftsift.tasks.publish.store.run_folders import new_run_name, store_run

log = logging.getLogger(__name__)

TABLES = ("ranking", "tradeoff", "methods", "prior", "shipped")


def publish_portfolio(results: PortfolioResults, out: Path) -> Path:
    run = new_run_name()
    provenance = {
        "portfolio": pa.scalar(results.name),
        "run": pa.scalar(run),
        "as_of": pa.scalar(results.as_of, TIME),
        "valid": pa.scalar(results.valid),
        "format_version": pa.scalar(results.format_version),
    }
    files = {PORTFOLIO_FILE: results.model_dump_json().encode(), REPORT_FILE: portfolio_page(results).encode()}
    tables = {"summary": table_of(Summary, [results.summary]), **{name: as_table(results, name) for name in TABLES}}
    for name, table in tables.items():
        files |= {f"{name}.parquet": as_parquet(table, provenance), f"{name}.csv": as_csv(table)}
    folder = store_run(out, results.name, run, files)
    log.info("Published %s", folder)
    return folder


def portfolio_page(results: PortfolioResults, *, whole: bool = True) -> str:
    """The report, or just an element to place in another page."""
    return render(
        "portfolio_report.html" if whole else "portfolio.html",
        results=results,
        text=portfolio_text,
        charts=portfolio_charts,
        spec_text=spec_text(results.spec),
    )
