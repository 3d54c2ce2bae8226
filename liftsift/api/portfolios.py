"""The Python API for portfolios, which rank many finished tests and choose which to ship."""

import os
from pathlib import Path
from typing import Any

import pandas as pd

from liftsift.flows.portfolio_stages import compute_portfolio
from liftsift.results.portfolio import PortfolioResults, read_portfolio_results
from liftsift.spec import SpecSource
from liftsift.spec.portfolio import load_portfolio
from liftsift.tasks.publish.portfolio import portfolio_page
from liftsift.tasks.publish.report.portfolio_text import as_renderable
from liftsift.tasks.publish.report.terminal import plain_text
from liftsift.tasks.publish.store.export_tables import as_frame


class Portfolio:
    """A ranking of many tests, and which to ship. Get one from `portfolio` or `read_portfolio`.

    Printing it shows a summary, and a notebook shows it as the report. Each table is a new DataFrame, whose columns
    docs/portfolio.md lists.

    Attributes:
        valid: Whether no check failed.
        ranking: Each variant against its control, and whether to ship it.
        tradeoff: What would ship at other levels of `alpha`.
        methods: What other selection methods would ship.
        prior: The distribution of true lifts that was fitted across the tests.
        shipped: The combined lift of the shipped changes in a folder of readouts.
        checks: The data-quality checks.
    """

    def __init__(self, results: PortfolioResults) -> None:
        self._results = results

    @property
    def valid(self) -> bool:
        """False if any check failed, as when no test can be ranked."""
        return self._results.valid

    @property
    def ranking(self) -> pd.DataFrame:
        """One row per variant (`arm`) against its test's control. Those `selected` to ship come first, in order.

        `expected_lift` is the shrinkage estimate of the lift, and `lfdr` (the local false discovery rate) is the
        probability that the variant is no better than control. A variant that cannot be ranked has a `reason`.
        """
        return as_frame(self._results, "ranking")

    @property
    def tradeoff(self) -> pd.DataFrame:
        """One row per level of `alpha`: how many tests would ship, with their expected profit and wasted cost."""
        return as_frame(self._results, "tradeoff")

    @property
    def methods(self) -> pd.DataFrame:
        """One row per selection method, such as Benjamini-Hochberg, with the same columns as `tradeoff`."""
        return as_frame(self._results, "methods")

    @property
    def prior(self) -> pd.DataFrame:
        """One row per normal component of the empirical Bayes prior of the lifts. Empty with fewer than 50 tests."""
        return as_frame(self._results, "prior")

    @property
    def shipped(self) -> pd.DataFrame:
        """One row per metric: the compound lift of the shipped changes. Only for a folder of readouts.

        A change ships by its recorded decision, or else by its verdict. `lift` has a winner's-curse correction, and
        `naive_lift` has none. `holdout_lift` is what a holdout measured.
        """
        return as_frame(self._results, "shipped")

    @property
    def checks(self) -> pd.DataFrame:
        """One row per data-quality check, with its `name`, `status` (pass, warn or fail), `count` and `message`."""
        return as_frame(self._results, "checks")

    def to_dict(self) -> dict[str, Any]:
        """Return the whole result as JSON-compatible data.

        Returns:
            The document that a published run stores as portfolio.json.

        Example:
            >>> import pandas as pd
            >>> import liftsift
            >>> tests = pd.DataFrame({"test": "search", "arm": ["old", "new"], "n": 10_000, "conversions": [500, 620]})
            >>> summary = liftsift.portfolio(data=tests).to_dict()["summary"]
            >>> summary["tests"], summary["shipped"]
            (1, 1)
        """
        return self._results.model_dump(mode="json")

    def to_html(self) -> str:
        """Render the portfolio's report.

        Returns:
            A complete HTML page that needs no other file and no network.

        Example:
            >>> import pandas as pd
            >>> import liftsift
            >>> tests = pd.DataFrame({"test": "search", "arm": ["old", "new"], "n": 10_000, "conversions": [500, 620]})
            >>> page = liftsift.portfolio(data=tests).to_html()
            >>> page.splitlines()[0], "+24.0%" in page
            ('<!doctype html>', True)
        """
        return portfolio_page(self._results)

    def __repr__(self) -> str:
        return plain_text(as_renderable(self._results))

    def _repr_html_(self) -> str:
        """Return the report as an HTML fragment, which is how a notebook displays this object."""
        return portfolio_page(self._results, whole=False)


def portfolio(source: SpecSource | None = None, *, data: object = None) -> Portfolio:
    """Rank many finished tests and choose which to ship, without starting a server or publishing anything.

    It ships for the most expected profit, while at most `alpha` of the cost is expected to go on changes that gain
    nothing (Basu and Berman, "Ranking by Lifts"). With fewer than 50 tests, it uses the Benjamini-Hochberg procedure,
    weighted by cost.

    Args:
        source: A portfolio spec (a path or a mapping), the path of a table with one row per variant of each test, or
            the path of a folder of readouts. It can be left out if `data` has ordinary column names.
        data: A pandas, Polars or Arrow table with one row per variant of each test, which replaces the spec's `path`.

    Returns:
        The ranking. If no test can be ranked, its `valid` is False.

    Raises:
        InputError: The spec or the table cannot be used, as when a row has more conversions than units.
        LiftsiftError: A source cannot be read for now, such as a locked file, or the temporary folder is full.

    Example:
        >>> import pandas as pd
        >>> import liftsift
        >>> tests = pd.DataFrame({
        ...     "test": ["banner", "banner", "search", "search"],
        ...     "arm": ["control", "new", "control", "new"],
        ...     "n": 10_000,
        ...     "conversions": [500, 505, 500, 620],
        ... })
        >>> liftsift.portfolio(data=tests).ranking[["test", "lift", "selected"]].round(2)
             test  lift  selected
        0  search  0.24      True
        1  banner  0.01     False
    """
    spec, base_folder = load_portfolio({} if source is None else source)
    return Portfolio(compute_portfolio(spec, base_folder, data))


def read_portfolio(path: str | os.PathLike[str]) -> Portfolio:
    """Open a portfolio that `liftsift portfolio` or `portfolio_flow` published.

    Args:
        path: The run's folder, such as readouts/NAME/RUN, or its portfolio.json.

    Returns:
        The ranking as it was published.

    Raises:
        InputError: The file cannot be read, is not a portfolio, or was written in a newer format than this version of
            liftsift knows.

    Example:
        >>> import json
        >>> from pathlib import Path
        >>> import pandas as pd
        >>> import liftsift
        >>> tests = pd.DataFrame({"test": "search", "arm": ["old", "new"], "n": 10_000, "conversions": [500, 620]})
        >>> _ = Path("portfolio.json").write_text(json.dumps(liftsift.portfolio(data=tests).to_dict()))
        >>> liftsift.read_portfolio("portfolio.json").ranking[["test", "arm", "selected"]]
             test  arm  selected
        0  search  new      True
    """
    return Portfolio(read_portfolio_results(Path(path).expanduser()))
