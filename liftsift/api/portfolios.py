"""A portfolio in a notebook or a script."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from liftsift.flows.portfolio_stages import compute
from liftsift.results.portfolio import PortfolioResults, read_portfolio_results
from liftsift.spec import SpecSource
from liftsift.spec.portfolio import load_portfolio
from liftsift.tasks.publish.portfolio import portfolio_page
from liftsift.tasks.publish.report.portfolio_text import as_renderable
from liftsift.tasks.publish.report.terminal import plain_text
from liftsift.tasks.publish.store.result_tables import as_frame


class Portfolio:
    """Which of many tests to ship. Get one from `portfolio` or `read_portfolio`."""

    def __init__(self, results: PortfolioResults) -> None:
        self._results = results

    @property
    def valid(self) -> bool:
        return self._results.valid

    @property
    def ranking(self) -> pd.DataFrame:
        """Each arm against its control. Those to ship come first, in order."""
        return as_frame(self._results, "ranking")

    @property
    def tradeoff(self) -> pd.DataFrame:
        """What would ship at other levels of alpha."""
        return as_frame(self._results, "tradeoff")

    @property
    def methods(self) -> pd.DataFrame:
        """What each method would ship."""
        return as_frame(self._results, "methods")

    @property
    def prior(self) -> pd.DataFrame:
        return as_frame(self._results, "prior")

    @property
    def shipped(self) -> pd.DataFrame:
        """For a folder of readouts: what the changes that they say to ship add up to, in each metric."""
        return as_frame(self._results, "shipped")

    @property
    def checks(self) -> pd.DataFrame:
        return as_frame(self._results, "checks")

    def to_dict(self) -> dict[str, Any]:
        """The document, as portfolio.json holds it."""
        return self._results.model_dump(mode="json")

    def to_html(self) -> str:
        return portfolio_page(self._results)

    def __repr__(self) -> str:
        return plain_text(as_renderable(self._results))

    def _repr_html_(self) -> str:
        return portfolio_page(self._results, whole=False)


def portfolio(source: SpecSource | None = None, *, data: object = None) -> Portfolio:
    """Rank many tests, without starting a server or publishing anything.

    `source` is a portfolio's spec, as a path or a mapping, or the path of a table of arms or of a folder of readouts.
    `data` is a pandas, Polars or Arrow table of arms, which takes the place of a path.
    """
    return Portfolio(compute(*load_portfolio({} if source is None else source), data))


def read_portfolio(path: str | os.PathLike[str]) -> Portfolio:
    """Open a published portfolio, given its folder or its portfolio.json."""
    return Portfolio(read_portfolio_results(Path(path).expanduser()))
