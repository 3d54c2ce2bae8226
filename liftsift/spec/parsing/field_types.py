"""The kinds of value that a spec holds: text, durations, moments, time zones and caps."""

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

from liftsift.errors import suggestion
from liftsift.formatting import quoted
from liftsift.spec.parsing.cron import checked_cron
from liftsift.spec.parsing.time_zones import zone_named

DATE_FORMS = ("%Y/%m/%d", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d %B %Y", "%d %b %Y", "%B %d %Y", "%b %d %Y")
DURATION, SIGNED_DURATION = r"^(\d{1,5}) ?([wdhms])$", r"^(-?\d{1,5}) ?([wdhms])$"
DURATION_UNITS = {unit[0]: timedelta(**{unit: 1}) for unit in ("weeks", "days", "hours", "minutes", "seconds")}
# Names that mark a control, from the surest sign to the weakest.
CONTROL_PATTERNS = (
    r"control|ctrl|baseline|holdout|placebo",
    r"^(old|current|original|default|none|no|off|false|0|a)\b",
)
PERCENTILE = r"^(?:p(\d+(?:\.\d+)?)|(\d+(?:\.\d+)?) ?%)$"


class Section(BaseModel):
    """A part of the spec. Unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


def as_text(value: object) -> object:
    """Names are text, even when a Python mapping gives them as numbers, booleans or paths."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return str(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def likely_control(names: list[str]) -> str | None:
    return next((name for pattern in CONTROL_PATTERNS for name in names if re.search(pattern, name.lower())), None)


def name_words(name: str) -> str:
    """A column's name as lower-case words, however they were joined."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def as_list(value: object) -> object:
    return [value] if isinstance(value, str | int | float | os.PathLike) else value


def parse_moment(value: object) -> date | datetime:
    """A date stays a date, because it stands for a whole day."""
    if isinstance(value, date):
        return value
    text = str(value).strip()
    with suppress(ValueError):
        return date.fromisoformat(text) if len(text) <= len("2026-03-28") else datetime.fromisoformat(text)
    readings = set()
    for form in DATE_FORMS:
        with suppress(ValueError):
            readings.add(date(*strptime(text.replace(",", ""), form)[:3]))
    if len(readings) != 1:
        problem = "could have its day and month swapped" if readings else "is not a date or time"
        raise ValueError(f"{quoted(value)} {problem}. Write it as 2026-03-28 or 2026-03-28T18:00:00.")
    return readings.pop()


def duration_text(duration: timedelta) -> str:
    suffix = next(suffix for suffix in "dhms" if not duration % DURATION_UNITS[suffix])
    return f"{duration // DURATION_UNITS[suffix]}{suffix}"


def percentile_of(cap: float | str) -> float | None:
    """The percentile that a cap names, or None for a fixed value."""
    match = re.match(PERCENTILE, cap) if isinstance(cap, str) else None
    return float(match[1] or match[2]) if match else None


def _signed_duration(value: object) -> timedelta:
    if isinstance(value, timedelta) and not value % DURATION_UNITS["s"]:
        return value
    match = re.match(SIGNED_DURATION, str(value).strip().replace("−", "-"))
    if not match:
        raise ValueError(f"{quoted(value)} is not a duration. Write it as 2w, 7d, 12h, 30m or 10s.")
    return int(match[1]) * DURATION_UNITS[match[2]]


def _duration(value: object) -> timedelta:
    if (duration := _signed_duration(value)) < timedelta(0):
        raise ValueError(f"{quoted(value)} is not a duration, since it is negative. Only a `delay` can be.")
    return duration


def _zone(name: str) -> str:
    if name == "localtime":
        raise ValueError('"localtime" differs from machine to machine. Name the zone, such as America/New_York.')
    try:
        ZoneInfo(name)
        zone_named(name)
    except (KeyError, ValueError, OSError):
        hint = suggestion(name, sorted(available_timezones() - {name, "localtime"}), what="zones")
        hint = hint if hint.endswith("?") else "Use a name such as UTC or America/New_York."
        raise ValueError(f"{quoted(name)} is not a time zone. {hint}") from None
    return name


def _codec(name: str) -> str:
    try:
        "".encode(name)
    except (LookupError, ValueError):
        raise ValueError(f"{quoted(name)} is not an encoding. Use a name such as utf-8 or cp1250.") from None
    return codecs.lookup(name).name


def _delimiter(text: str) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(character) != 1 or character in '"\r\n':
        raise ValueError(f"{quoted(text)} is not a delimiter. Give one character, or tab or space.")
    return character


def _share(value: object) -> object:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?%", value) if isinstance(value, str) else None
    return float(match[1]) / 100 if match else value


def _cap(value: object) -> float | str:
    text = str(value).strip()
    percentile = percentile_of(text)
    if percentile is not None and 0 < percentile <= 100:
        return text
    try:
        if math.isfinite(limit := float(text)):
            return limit
    except ValueError:
        pass
    raise ValueError(f"{quoted(value)} is not a cap. Give a value, such as 500, or a percentile, such as p99.")


Text = Annotated[
    str, Field(min_length=1), BeforeValidator(as_text), WithJsonSchema({"type": ["string", "number", "boolean"]})
]
Texts = Annotated[
    list[Text], BeforeValidator(as_list), WithJsonSchema({"type": ["array", "string"], "items": {"type": "string"}})
]
# YAML reads a bare null or NULL as no value at all.
Value = Annotated[str, BeforeValidator(lambda value: "null" if value is None else as_text(value))]
Duration = Annotated[
    timedelta,
    BeforeValidator(_duration),
    PlainSerializer(duration_text),
    WithJsonSchema({"type": "string", "pattern": DURATION}),
]
SignedDuration = Annotated[
    timedelta,
    BeforeValidator(_signed_duration),
    PlainSerializer(duration_text),
    WithJsonSchema({"type": "string", "pattern": SIGNED_DURATION}),
]
Moment = Annotated[datetime | date, BeforeValidator(parse_moment), WithJsonSchema({"type": "string"})]
Share = Annotated[float, BeforeValidator(_share, json_schema_input_type=float | str)]
Codec = Annotated[str, AfterValidator(_codec)]
Delimiter = Annotated[str, AfterValidator(_delimiter)]
Cron = Annotated[str, AfterValidator(checked_cron)]
Zone = Annotated[str, AfterValidator(_zone)]
Cap = Annotated[
    float | str,
    BeforeValidator(_cap),
    WithJsonSchema({"anyOf": [{"type": "number"}, {"type": "string", "pattern": PERCENTILE}]}),
]
NullValues = Annotated[
    Annotated[list[Value], BeforeValidator(as_list), Tag("")]
    | Annotated[dict[Text, Annotated[list[Value], BeforeValidator(as_list)]], Tag(" ")],
    Discriminator(lambda given: " " if isinstance(given, dict) else ""),
    WithJsonSchema({"type": ["array", "object", "string", "number"]}),
]
