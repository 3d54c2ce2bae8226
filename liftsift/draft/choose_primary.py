"""Chooses the one metric, if any, that a draft may decide its verdict on."""

import re
from collections.abc import Collection

from liftsift.engine import Engine, sql
from liftsift.spec.parsing.field_types import name_words
from liftsift.tasks.ingest import values
from liftsift.tasks.ingest.column_purpose_by_name import ATTRIBUTE, is_named
from liftsift.tasks.ingest.raw_source import Scan

# Words in the names of usual outcomes, from the likeliest to be an experiment's goal.
OUTCOMES = (
    "outcome",
    "conver",
    "revenue",
    "purchas",
    "bought",
    "buyer",
    "order",
    "sales",
    "signup",
    "retention",
    "retained",
    "click",
)
# These say when or where a unit was seen, what it was like before, or what was done to it.
NOT_AN_OUTCOME = (
    rf"{ATTRIBUTE}|(.* )?(hour|day|weekday|dow|week|month|year|zip|postcode|lat|latitude|lon|longitude|version"
    r"|treat(ed|ment)?|exposed|exposure|assign(ed|ment)|variant|group|arm|bucket|block|wave|weights?)( of .*| \d+)?"
    r"|.*\b(pre|prior|before|previous|past|baseline|history|historical|tenure)\b.*"
)
LOWER_IS_BETTER = (
    r".*\b(churn(ed)?|cancel\w*|errors?|crash(es|ed)?|bounced?|latency|unsubscrib\w*|refund\w*|abandon\w*|fail\w*"
    r"|load (time|ms|seconds)|(time|days|hours|minutes|seconds) (to|until)"
    r"|(?<!or )(not|non) (conver|purchas|bought|buy|click)\w*)\b.*"
)
# A column restates the assignment if the variant explains this proportion of its variance, or fixes so many rows.
MAX_EXPLAINED, MIN_CONSTANT_ROWS = 0.5, 30


def choose_primary(metrics: Collection[str]) -> str | None:
    """Return the only metric that may be an outcome to raise, or else the one that is most like it by name."""
    possible = [name for name in metrics if not is_named(name, f"{NOT_AN_OUTCOME}|{LOWER_IS_BETTER}")]
    named = (name for word in OUTCOMES for name in possible if re.search(rf"\b{word}", name_words(name)))
    return possible[0] if len(possible) == 1 else next(named, None)


def restates_variant(engine: Engine, table: Scan, column: str, variant: str) -> bool:
    """Return whether a numeric column seems to be set by the assignment, as a flag for an offer is."""
    query = f"""SELECT count(x), avg(x), var_pop(x)
                FROM (SELECT least(greatest($x, -1e100), 1e100) AS x, $variant AS v FROM {table.view}
                      WHERE $x IS NOT NULL AND $variant IS NOT NULL) GROUP BY v"""
    number = values.number(column, table.columns[column]).value
    arms = engine.rows(sql(query, x=number, variant=values.text(table.columns[variant])))
    if len(arms) < 2:
        return False
    mean = sum(rows * own for rows, own, _ in arms) / sum(rows for rows, _, _ in arms)
    between, within = sum(rows * (own - mean) ** 2 for rows, own, _ in arms), sum(rows * var for rows, _, var in arms)
    is_fixed = any(rows >= MIN_CONSTANT_ROWS and not variance for rows, _, variance in arms)
    return bool(is_fixed or between > MAX_EXPLAINED * (between + within))
