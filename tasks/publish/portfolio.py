"""Write a portfolio's results, report and tables to the output folder."""

import logging
from pathlib import Path

import pyarrow as pa

from liftsift.results.portfolio import PORTFOLIO_FILE, PortfolioResults, Summary
from liftsift.tasks.publish.report import portfolio_text
from liftsift.tasks.publish.report.charts import portfolio as portfolio_charts
from liftsift.tasks.publish.report.html_pages import REPORT_FILE, Navigation, render, spec_as_yaml
from liftsift.tasks.publish.site.links import navigation_for_new_run
from liftsift.tasks.publish.store.export_tables import TIMESTAMP_TYPE, as_csv, as_parquet, as_table, rows_to_table
from liftsift.tasks.publish.store.run_folders import new_run_name, store_run

log = logging.getLogger(__name__)

TABLES = ("ranking", "tradeoff", "methods", "prior", "shipped")


def publish_portfolio(results: PortfolioResults, out: Path) -> Path:
    """Write a new portfolio run under `out` atomically, and return its folder."""
    run = new_run_name()
    provenance = {
        "portfolio": pa.scalar(results.name),
        "run": pa.scalar(run),
        "as_of": pa.scalar(results.as_of, TIMESTAMP_TYPE),
        "valid": pa.scalar(results.valid),
        "format_version": pa.scalar(results.format_version),
    }
    page = portfolio_page(results, navigation=navigation_for_new_run(out, results.name))
    files = {PORTFOLIO_FILE: results.model_dump_json().encode(), REPORT_FILE: page.encode()}
    tables = {
        "summary": rows_to_table(Summary, [results.summary]),
        **{name: as_table(results, name) for name in TABLES},
    }
    for name, table in tables.items():
        files |= {f"{name}.parquet": as_parquet(table, provenance), f"{name}.csv": as_csv(table)}
    folder = store_run(out, results.name, run, files)
    log.info("Published %s", folder)
    return folder


def portfolio_page(results: PortfolioResults, *, whole: bool = True, navigation: Navigation | None = None) -> str:
    """Return the HTML report: a whole page, or an element to embed in another page such as a notebook."""
    return render(
        "portfolio/page.html" if whole else "portfolio/body.html",
        results=results,
        navigation=navigation,
        text=portfolio_text,
        charts=portfolio_charts,
        spec_yaml=spec_as_yaml(results.spec),
    )
