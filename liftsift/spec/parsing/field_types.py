"""The types of a spec's values, such as text, durations, dates, time zones and caps, each with its parser."""

import codecs
import math
import os
import re
from contextlib import suppress
from datetime import date, datetime, timedelta
from time import strptime
from typing import Annotated
from zoneinfo import ZoneInfo, available_timezones

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    PlainSerializer,
    Tag,
    WithJsonSchema,
)

from liftsift.errors import suggest_name
from liftsift.formatting import pluralize, quote
from liftsift.spec.parsing.cron import validate_cron
from liftsift.spec.parsing.duckdb_time_zones import find_time_zone

DATE_FORMATS = ("%Y/%m/%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d %B %Y", "%d %b %Y", "%B %d %Y", "%b %d %Y")
DURATION, SIGNED_DURATION = r"^(\d{1,5}) ?([wdhms])$", r"^(-?\d{1,5}) ?([wdhms])$"
DURATION_UNITS = {unit[0]: timedelta(**{unit: 1}) for unit in ("weeks", "days", "hours", "minutes", "seconds")}
SURE_CONTROL, LIKELY_CONTROL = (
    "control|ctrl|baseline|holdout|placebo",
    "old|current|original|default|none|no|off|false|0|a",
)
# Variant names that suggest a control, from the strongest sign to the weakest.
CONTROL_PATTERNS = (
    r"^(control|ctrl)$",
    r"^baseline$",
    r"(?<![a-z])(control|ctrl)(?!s|le[dr])",
    rf"(?<![a-z])({SURE_CONTROL})(?!s|le[dr])",
    r"^(old|current|original|default|0|a)$",
    SURE_CONTROL,
    rf"^({LIKELY_CONTROL})$",
    rf"^({LIKELY_CONTROL})\b",
)
PERCENTILE = r"^(?:p(\d+(?:\.\d+)?)|(\d+(?:\.\d+)?) ?%)$"


class Section(BaseModel):
    """The base of every model in a spec. It is immutable, and rejects unknown keys."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


def as_text(value: object) -> object:
    """Convert a number, boolean or path to text, as YAML would have given it. Return other values unchanged."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return str(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def guess_control(names: list[str], *, sure: bool = False) -> str | None:
    """Return the variant whose name most suggests that it is the control, or None if no name does."""
    for pattern in (SURE_CONTROL,) if sure else CONTROL_PATTERNS:
        for name in names:
            if re.search(pattern, name.lower()):
                return name
    return None


def name_words(name: str) -> str:
    """Return a column's name as lower-case words with spaces, so that `userId` and `USER_ID` both give "user id"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def as_list(value: object) -> object:
    """Wrap a single value in a list. Return other values unchanged."""
    return [value] if isinstance(value, str | int | float | os.PathLike) else value


def parse_date_or_time(value: object) -> date | datetime:
    """Parse a date or time in ISO 8601, or a date in a common format. Raise ValueError if it is invalid or ambiguous.

    A date is not converted to midnight, because it stands for a whole day.
    """
    if isinstance(value, date):
        return value
    text = str(value).strip()
    with suppress(ValueError):
        return date.fromisoformat(text) if len(text) <= len("2026-03-28") else datetime.fromisoformat(text)
    possible_dates = set()
    for date_format in DATE_FORMATS:
        with suppress(ValueError):
            parsed = strptime(text.replace(",", ""), date_format)
            possible_dates.add(date(parsed.tm_year, parsed.tm_mon, parsed.tm_mday))
    if len(possible_dates) != 1:
        problem = "could have its day and month swapped" if possible_dates else "is not a date or time"
        raise ValueError(f"{quote(value)} {problem}. Write it as 2026-03-28 or 2026-03-28T18:00:00.")
    return possible_dates.pop()


def _in_largest_unit(duration: timedelta) -> tuple[int, str]:
    """Return a duration as a count of the largest unit, up to days, that divides it: (90, "minute")."""
    unit = next(unit for unit in ("day", "hour", "minute", "second") if not duration % DURATION_UNITS[unit[0]])
    return duration // DURATION_UNITS[unit[0]], unit


def format_duration(duration: timedelta) -> str:
    """Format a duration as a spec writes it, such as 7d or 90m."""
    count, unit = _in_largest_unit(duration)
    return f"{count}{unit[0]}"


def describe_duration(duration: timedelta) -> str:
    """Return a duration in words, such as "7 days" or "90 minutes"."""
    return pluralize(*_in_largest_unit(duration))


def parse_percentile(cap: float | str) -> float | None:
    """Return the percentile, from 0 to 100, in a cap such as p99 or 99%, or None if the cap is a fixed value."""
    match = re.match(PERCENTILE, cap) if isinstance(cap, str) else None
    return float(match[1] or match[2]) if match else None


def _parse_signed_duration(value: object) -> timedelta:
    """Parse a duration that may be negative, such as 7d or -30m, or raise ValueError."""
    if isinstance(value, timedelta) and not value % DURATION_UNITS["s"]:
        return value
    match = re.match(SIGNED_DURATION, str(value).strip().replace("−", "-"))
    if not match:
        raise ValueError(f"{quote(value)} is not a duration. Write it as 2w, 7d, 12h, 30m or 10s.")
    return int(match[1]) * DURATION_UNITS[match[2]]


def _parse_duration(value: object) -> timedelta:
    """Parse a duration such as 7d, or raise ValueError if it is malformed or negative."""
    if (duration := _parse_signed_duration(value)) < timedelta(0):
        raise ValueError(f"{quote(value)} is not a duration, because it is negative. Only `delay` can be negative.")
    return duration


def _validate_time_zone(name: str) -> str:
    """Return a time zone's name unchanged, or raise ValueError unless both Python and DuckDB know it."""
    if name == "localtime":
        raise ValueError('"localtime" differs from machine to machine. Name a time zone, such as America/New_York.')
    try:
        ZoneInfo(name)
        find_time_zone(name)
    except (KeyError, ValueError, OSError):
        hint = suggest_name(name, sorted(available_timezones() - {name, "localtime"}), what="zones")
        hint = hint if hint.endswith("?") else "Use a name such as UTC or America/New_York."
        raise ValueError(f"{quote(name)} is not a time zone. {hint}") from None
    return name


def _parse_encoding(name: str) -> str:
    """Return Python's standard name for a text encoding, or raise ValueError if it is unknown."""
    try:
        "".encode(name)
    except (LookupError, ValueError):
        raise ValueError(f"{quote(name)} is not an encoding. Use a name such as utf-8 or cp1250.") from None
    return codecs.lookup(name).name


def _parse_delimiter(text: str) -> str:
    """Return the character that a `delimiter` setting stands for, or raise ValueError."""
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(character) != 1 or character in '"\r\n':
        raise ValueError(f"{quote(text)} is not a delimiter. Give one character, or the word tab or space.")
    return character


def _parse_percent(value: object) -> object:
    """Convert a percentage such as "5%" to 0.05. Return other values unchanged."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?%", value) if isinstance(value, str) else None
    return float(match[1]) / 100 if match else value


def _parse_cap(value: object) -> float | str:
    """Parse a `cap` or `floor`: return a percentile such as p99 as text and a fixed limit as a number."""
    text = str(value).strip()
    percentile = parse_percentile(text)
    if percentile is not None and 0 < percentile <= 100:
        return text
    try:
        if math.isfinite(limit := float(text)):
            return limit
    except ValueError:
        pass
    raise ValueError(f"{quote(value)} is not a cap or floor. Give a number, such as 500, or a percentile, such as p99.")


Text = Annotated[
    str, Field(min_length=1), BeforeValidator(as_text), WithJsonSchema({"type": ["string", "number", "boolean"]})
]
Texts = Annotated[
    list[Text], BeforeValidator(as_list), WithJsonSchema({"type": ["array", "string"], "items": {"type": "string"}})
]
"""A list of text values. A single value needs no brackets."""
# YAML reads a bare null or NULL as no value at all.
Value = Annotated[str, BeforeValidator(lambda value: "null" if value is None else as_text(value))]
Duration = Annotated[
    timedelta,
    BeforeValidator(_parse_duration),
    PlainSerializer(format_duration),
    WithJsonSchema({"type": "string", "pattern": DURATION}),
]
SignedDuration = Annotated[
    timedelta,
    BeforeValidator(_parse_signed_duration),
    PlainSerializer(format_duration),
    WithJsonSchema({"type": "string", "pattern": SIGNED_DURATION}),
]
DateOrTime = Annotated[datetime | date, BeforeValidator(parse_date_or_time), WithJsonSchema({"type": "string"})]
"""A date, which stands for a whole day, or a date and time."""
Proportion = Annotated[float, BeforeValidator(_parse_percent, json_schema_input_type=float | str)]
"""A number that may be written as a percentage: 0.05 or 5%."""
Codec = Annotated[str, AfterValidator(_parse_encoding)]
Delimiter = Annotated[str, AfterValidator(_parse_delimiter)]
Cron = Annotated[str, AfterValidator(validate_cron)]
Zone = Annotated[str, AfterValidator(_validate_time_zone)]
Cap = Annotated[
    float | str,
    BeforeValidator(_parse_cap),
    WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "string", "pattern": PERCENTILE}]}),
]
"""A limit on a metric's values: a number, or a percentile such as p99."""
# Pydantic puts a union's tags in the path of an error. These are blank, so that they can be told from the user's keys.
_LIST_TAG, _BY_COLUMN_TAG = "", " "
NullValues = Annotated[
    Annotated[list[Value], BeforeValidator(as_list), Tag(_LIST_TAG)]
    | Annotated[dict[Text, Annotated[list[Value], BeforeValidator(as_list)]], Tag(_BY_COLUMN_TAG)],
    Discriminator(lambda value: _BY_COLUMN_TAG if isinstance(value, dict) else _LIST_TAG),
    WithJsonSchema({"type": ["array", "object", "string", "number"]}),
]
"""Values that mean missing: one list for all columns, or a list for each column."""
