"""Turn a page's table into a link that saves it as CSV, with no script and no other file."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from urllib.parse import quote

from liftsift.results import Effect

# A spreadsheet would run text that starts like this as a formula, unless an apostrophe comes first.
FORMULA_START = r"^([=+\-@\t\r])"
EFFECT_COLUMNS = (
    *("metric", "variant", "estimator", "n_control", "n_treatment", "mean_control", "mean_treatment"),
    *("effect", "ci_low", "ci_high", "lift", "lift_low", "lift_high", "p_value", "q_value"),
)


def csv_url(columns: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """Return a data URL of a CSV file for spreadsheets, with a byte order mark."""
    text = io.StringIO()
    csv.writer(text).writerows([columns, *(map(_to_cell, row) for row in rows)])
    return f"data:text/csv;charset=utf-8,%EF%BB%BF{quote(text.getvalue(), safe=',+', errors='replace')}"


def effects_csv_url(rows: Iterable[tuple[Effect, str | None]]) -> str:
    """Return a data URL of some effects, each with the scorecard's word for its result."""
    cells = ([*(getattr(row, column) for column in EFFECT_COLUMNS), result] for row, result in rows)
    return csv_url([*EFFECT_COLUMNS, "result"], cells)


def _to_cell(value: object) -> object:
    if isinstance(value, str):
        return re.sub(FORMULA_START, r"'\1", value)
    if isinstance(value, float):
        return f"{value:.7g}" if abs(value) < 1000 else round(value, 4)
    return value
