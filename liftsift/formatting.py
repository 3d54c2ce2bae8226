"""Formats numbers and names for people to read, in messages and reports."""

import math
import re
import unicodedata
from collections.abc import Iterable

MAX_QUOTE_LENGTH = 60
CURRENCY_SYMBOLS = {"EUR": "€", "GBP": "£", "INR": "₹", "JPY": "¥", "USD": "$"}


def format_number(value: float, *, digits: int = 4, signed: bool = False) -> str:
    """Format a number to `digits` significant digits, but never round its whole part: 1.235, or 123,457.

    Very small and very large numbers use scientific notation. With `signed`, a positive number gets a plus sign.
    """
    magnitude = abs(value)
    if magnitude == 0:
        return "0"
    if not 1e-6 <= magnitude < 1e15:
        return _format_sign(value, signed) + f"{magnitude:.{digits - 1}e}"
    decimals = max(digits - 1 - math.floor(math.log10(magnitude)), 0)
    return _format_sign(value, signed) + f"{magnitude:,.{decimals}f}"


def format_amount(value: float, unit: str | None, *, digits: int = 4, signed: bool = False) -> str:
    """Format a number with its unit of measure, such as €23.74 or 412.5 ms.

    Money is shown to the cent, unless it is below 0.10 (which would leave one digit) or too large to need cents.
    """
    if unit and is_currency(unit) and 0.1 <= abs(value) < 10 ** (digits - 1):
        decimals = max(2, digits - 1 - math.floor(math.log10(max(abs(value), 1))) - 2)
        return with_unit(f"{_format_sign(value, signed)}{abs(value):,.{decimals}f}", unit)
    return with_unit(format_number(value, digits=digits, signed=signed), unit)


def with_unit(figure: str, unit: str | None) -> str:
    """Add a unit of measure to a formatted number: a currency symbol before the digits, any other unit after them."""
    if not unit:
        return figure
    if is_currency(unit):
        digits = figure.lstrip("+−")
        sign = figure.removesuffix(digits)
        return f"{sign}{CURRENCY_SYMBOLS.get(unit, unit)}{digits}"
    return f"{figure}%" if unit == "%" else f"{figure} {unit}"


def is_currency(unit: str) -> bool:
    """Return whether a unit of measure is a known currency code, such as EUR, or a symbol, such as € or R$."""
    return unit in CURRENCY_SYMBOLS or (len(unit) <= 3 and unicodedata.category(unit[-1]) == "Sc")


def format_exact(value: float) -> str:
    """Format a setting or a value from the data in full (up to ten digits), without trailing zeros."""
    return _format_sign(value, signed=False) + f"{abs(value):,.10g}"


def format_percent(share: float, *, signed: bool = False) -> str:
    """Format a proportion as a percentage, with more decimals the smaller it is: 150%, 12.3%, 0.046%."""
    percentage = abs(share) * 100
    if percentage == 0:
        return "0%"
    if percentage >= 100:
        decimals = 0
    elif percentage >= 1:
        decimals = 1
    else:
        decimals = min(1 - math.floor(math.log10(percentage)), 4)
    return _format_sign(share, signed) + f"{percentage:,.{decimals}f}%"


def format_p_value(value: float) -> str:
    """Format a p-value or q-value to two significant digits, or as "<0.0001"."""
    return "<0.0001" if value < 0.0001 else f"{value:#.2g}"


def format_chance(share: float) -> str:
    """Format a probability as a percentage. It is never rounded to 0% or 100%, which would read as a certainty."""
    if share > 0.999:
        return ">99.9%"
    if share < 0.001:
        return "<0.1%"
    return f"{share:.1%}"


def format_p_statement(value: float) -> str:
    """Format a p-value for use in a sentence: "p = 0.031" or "p < 0.0001"."""
    return "p < 0.0001" if value < 0.0001 else f"p = {format_p_value(value)}"


def parse_size(text: str) -> int | None:
    """Return the bytes in a size such as 500MB or 2GB, or None if it is no size."""
    match = re.fullmatch(r"(\d{1,6}(?:\.\d+)?) ?([MGT])i?B?", text.strip(), re.IGNORECASE)
    return int(float(match[1]) * 1000 ** (2 + "MGT".index(match[2].upper()))) if match else None


def pluralize(count: int, noun: str) -> str:
    """Return a count with its noun, adding "s" for the plural: "1 row", "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quote(text: object) -> str:
    """Put a user's name or value in double quotes, escaping control characters and shortening it if it is long."""
    escaped = escape_control_characters(str(text))
    if len(escaped) > MAX_QUOTE_LENGTH:
        escaped = escaped[:MAX_QUOTE_LENGTH] + "…"
    return f'"{escaped}"'


def escape_control_characters(text: str) -> str:
    """Replace control characters with their escape codes, so that the text cannot control a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def normalize_name(name: str) -> str:
    """Normalise a name for comparison, ignoring case, extra spaces, invisible marks and how accents are encoded.

    All of those can change when a file is saved again or a name is retyped.
    """
    lowercase = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(lowercase.replace("\ufeff", "").replace("\u200b", "").split())


def join_names(items: Iterable[str], *, most: int = 6, joiner: str = "and") -> str:
    """Join names as in a sentence: "a, b and c". Names beyond the limit are only counted: "a, b and 3 more"."""
    names = list(items)
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most:,} more"]
    if len(names) <= 1:
        return "".join(names)
    return f"{', '.join(names[:-1])} {joiner} {names[-1]}"


def _format_sign(value: float, signed: bool) -> str:
    if value < 0:
        return "−"
    return "+" if signed else ""
