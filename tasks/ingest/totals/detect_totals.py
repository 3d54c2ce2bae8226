"""Detects whether a table holds pre-aggregated totals instead of units, and guesses the role of each column."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import pandas as pd

from liftsift.spec.parsing.field_types import name_words
from liftsift.tasks.ingest.column_purpose_by_name import is_named
from liftsift.tasks.ingest.totals.dates_without_year import parse_without_year
from liftsift.tasks.ingest.totals.text_cells import as_numbers, says_total

MAX_ROWS = 5000
# A typical row of totals has at least this many units.
MIN_UNITS = 10

_PEOPLE = "visitors|users|uniques|participants|recipients|subjects|respondents|customers|players|people|exposed"
# A column named like PEOPLE surely counts units. One named like SIZES may count one unit's events instead.
PEOPLE = rf"(.* )?({_PEOPLE}|sample size|(user|visitor|unit) count)( (count|total))?"
SIZES = (
    r"((total|num|number of|n|unique) )?"
    r"(n|nobs|obs|count|size|total|units|samples?|trials|sent|exposures|sessions|visits|impressions|(page ?)?views)"
)
MEAN, SD, VARIANCE = r"\b(mean|avg|average)\b", r"\b(sd|std ?dev|stdev|std|standard deviation)\b", r"\b(var|variance)\b"
RATE = r"(.* )?(rate|ratio|pct|percent|percentage|share|cvr|ctr|cr)( .*)?"
# Amounts may be whole numbers, but never count the units that converted.
AMOUNT = (
    r".*\b(spend|spent|costs?|revenue|amount|price|budget|profit|gmv|value|usd|eur|gbp|duration|seconds|minutes)\b.*"
)
STANDARD_ERROR = r"(.* )?(se|sem|stderr|(std|standard) err(or)?)( .*)?"
DAY = r"(.* )?(date|day|week|month|hour|dt|ds)( (no|number|index))?"
ISO_DATE = r"\d{4}-\d\d-\d\d([ T].*)?"
SIDES = ({"c", "t"}, {"a", "b"}, {"control", "treatment"}, {"control", "test"}, {"control", "variant"})
OTHER_DATE = r"\d\d?[/.]\d\d?[/.]\d{2,4}"


@dataclass(frozen=True)
class TotalsEvidence:
    """A guess at how to read a table as totals: its `units` and `time` columns, and its `metrics` as a spec has them.

    `evidence` says what suggests totals. `is_dated` means that the time can be read with no format. `unused_columns`
    are numeric columns that make no metric, such as sums. `derived` has any columns that must be computed first.
    """

    evidence: str
    units: str
    time: str | None
    is_dated: bool
    metrics: dict[str, dict[str, str]]
    unused_columns: list[str]
    derived: dict[str, str] | None = None


def may_be_totals(names: Collection[str], rows: int) -> bool:
    """Return whether a table may hold totals. A long one is taken for units unless its column names say otherwise."""
    return rows <= MAX_ROWS or bool(_find_means(list(names))) or any(is_named(name, PEOPLE) for name in names)


def is_side_by_side(names: Collection[str]) -> bool:
    """Return whether each row has the mean and the spread of two variants."""
    return any(sides <= _find_means(list(names)).keys() for sides in SIDES)


def holds_days(name: str, cells: "pd.Series[str]") -> bool:
    return is_named(name, DAY) or _are_dates(cells) or bool(cells.str.fullmatch(OTHER_DATE).mean() > 0.5)


def _are_dates(cells: "pd.Series[str]") -> bool:
    days = cells[~says_total(cells)].dropna().unique()
    return len(days) > 0 and all(re.fullmatch(ISO_DATE, day) or parse_without_year(day) for day in days)


def as_totals(cells: pd.DataFrame, variant: str, units: str | None = None) -> TotalsEvidence | None:
    """Return the evidence that a table holds totals, or None if it looks like units and `units` is not given."""
    cells = cells[cells[variant].notna() & ~says_total(cells[variant])] if cells[variant].nunique() > 2 else cells
    others = [name for name in cells.columns if name != variant and cells[name].count()]
    time = next((name for name in others if name != units and holds_days(name, cells[name])), None)
    parsed = {name: as_numbers(cells[name]) for name in others if name != time}
    numbers = {
        name: column for name, column in parsed.items() if column is not None and not is_named(name, r"(.* )?id|index|")
    }
    counts = [name for name, column in numbers.items() if column.min() >= 0 and not (column % 1 > 0).any()]
    means = _find_means(list(numbers))
    sizes = [name for name in counts if numbers[name].median() >= MIN_UNITS and not re.search(MEAN, name_words(name))]
    sizes.sort(key=lambda name: (not is_named(name, PEOPLE), not is_named(name, SIZES), -numbers[name].sum()))
    if not (size := units or next(iter(sizes), None)):
        return None
    limit = numbers.get(size, float("inf"))
    used = {size, *(name for keys in means.values() for name in keys.values())}
    successes = [name for name in counts if name not in used and not (numbers[name] > limit).any()]
    metrics = means | {name: {"column": name} for name in successes if not is_named(name, f"{RATE}|{AMOUNT}")}
    labels = [name for name, column in parsed.items() if column is None]
    evidence = _describe_evidence(
        cells,
        variant,
        time,
        labels,
        size,
        has_means=bool(means),
        has_metrics=len(numbers) > 1,
        has_successes=bool(successes),
    )
    if not (units or evidence):
        return None
    is_dated = time is not None and _are_dates(cells[time])
    return TotalsEvidence(
        evidence or "", size, time, is_dated, metrics, [name for name in numbers if name not in (*used, *metrics)]
    )


def _describe_evidence(
    cells: pd.DataFrame,
    variant: str,
    time: str | None,
    labels: list[str],
    size: str,
    *,
    has_means: bool,
    has_metrics: bool,
    has_successes: bool,
) -> str | None:
    """Return a sentence on why the rows look like totals, from their layout and their size column's name, or None."""
    is_people, is_size = is_named(size, PEOPLE), is_named(size, SIZES)
    if not cells[variant].duplicated().any():
        return "Each variant has a single row" if has_metrics else None
    keys = [[name] for name in (time, *labels) if name] + [[*filter(None, [time]), *labels]]
    grid = next((columns for columns in keys if columns and _is_grid(cells, variant, columns)), None)
    by_day = grid is not None and time in grid
    if (
        grid
        and has_metrics
        and (is_people or (is_size and (by_day or has_successes or has_means)) or (by_day and has_means))
    ):
        return (
            "Each variant has one row for each day" if grid == [time] else "Each variant has one row for each category"
        )
    if grid == [time] and has_successes:
        return "Each variant has one row for each day"
    if (is_people and has_successes) or (
        has_means and (is_people or is_size) and cells[size].nunique() > 1 and not labels
    ):
        return "The columns are named like totals"
    return None


def _is_grid(cells: pd.DataFrame, variant: str, keys: list[str]) -> bool:
    """Return whether each variant has one row for each value of the keys, but for a few that are missing."""
    rows, levels = len(cells), len(cells.drop_duplicates(keys))
    single = len(cells.drop_duplicates([variant, *keys]))
    return single >= 0.95 * rows and single >= 0.8 * levels * cells[variant].nunique()


def _find_means(names: list[str]) -> dict[str, dict[str, str]]:
    """Return each column of means that has a similarly named column of standard deviations or variances."""

    def without_word(name: str, word: str) -> str | None:
        words = name_words(name)
        return " ".join(re.sub(word, "", words).split()) if re.search(word, words) else None

    spreads = {
        without_word(name, word): {key: name} for key, word in (("variance", VARIANCE), ("sd", SD)) for name in names
    }
    return {
        subject or name: {"mean": name, **spreads[subject]}
        for name in names
        if (subject := without_word(name, MEAN)) is not None and subject in spreads
    }
