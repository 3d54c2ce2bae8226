"""A readout in a notebook or a script."""

import os
from collections.abc import Mapping
from datetime import date, datetime
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from liftsift.flows.stages import compute
from liftsift.results import Results, read_results
from liftsift.spec import SpecSource, load_spec
from liftsift.tasks.publish import report_fragment, report_page
from liftsift.tasks.publish.tables import as_table
from liftsift.tasks.publish.terminal import as_text


class Readout:
    """What an experiment showed. Get one from `analyze` or `read_readout`.

    Each table is a new DataFrame, in which what could not be estimated is a missing value with a `reason`.
    """

    def __init__(self, results: Results) -> None:
        self._results = results

    @property
    def valid(self) -> bool:
        """False if any check failed. The numbers are then for diagnosis only."""
        return self._results.valid

    @property
    def decisions(self) -> pd.DataFrame:
        """The verdict on each variant, and why."""
        return self._frame("decisions")

    @property
    def effects(self) -> pd.DataFrame:
        """One row per metric, variant and estimator. Rows with `headline` set make up the scorecard."""
        return self._frame("effects")

    @property
    def checks(self) -> pd.DataFrame:
        return self._frame("checks")

    @property
    def trend(self) -> pd.DataFrame:
        """Each headline estimate from the data through each day. Empty where the data has no times."""
        return self._frame("trend")

    @property
    def variants(self) -> pd.DataFrame:
        return self._frame("variants")

    @property
    def metrics(self) -> pd.DataFrame:
        return self._frame("metrics")

    def to_dict(self) -> dict[str, Any]:
        """The results document, as results.json holds it."""
        return self._results.model_dump(mode="json")

    def to_html(self) -> str:
        """The report, as a page that needs no other file."""
        return report_page(self._results)

    def __repr__(self) -> str:
        return as_text(self._results)

    def _repr_html_(self) -> str:
        return report_fragment(self._results)

    def _frame(self, name: str) -> pd.DataFrame:
        frame: pd.DataFrame = as_table(self._results, name).to_pandas(types_mapper={pa.bool_(): pd.BooleanDtype()}.get)
        return frame


def analyze(
    spec: SpecSource, *, data: Mapping[str, object] | None = None, as_of: str | date | datetime | None = None
) -> Readout:
    """Compute a readout without starting a server, publishing or sending anything.

    `spec` is a path or a mapping. `data` maps source names ("units", or a key of `events`) to pandas, Polars or Arrow
    tables, which take the place of `path`. `as_of` ignores later rows; a date means through the end of that day.

    Raises InputError if the spec or a source cannot be used. Data that fails validation gives a readout that is not
    `valid`.
    """
    return Readout(compute(load_spec(spec), as_of, frames=data))


def read_readout(path: str | os.PathLike[str]) -> Readout:
    """Open a published run, given its folder or its results.json."""
    return Readout(read_results(Path(path).expanduser()))
