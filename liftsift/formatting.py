"""Numbers and names as people read them, in messages and reports alike."""

import math
import unicodedata
from collections.abc import Iterable

LONGEST_QUOTE = 60
CURRENCIES = {"EUR": "€", "GBP": "£", "INR": "₹", "JPY": "¥", "USD": "$"}


def number(value: float, *, digits: int = 4, signed: bool = False) -> str:
    """About `digits` significant digits, with every digit of the whole part."""
    size = abs(value)
    if size == 0:
        return "0"
    if not 1e-6 <= size < 1e15:
        return _sign(value, signed) + f"{size:.{digits - 1}e}"
    places = max(digits - 1 - math.floor(math.log10(size)), 0)
    return _sign(value, signed) + f"{size:,.{places}f}"


def amount(value: float, unit: str | None, *, digits: int = 4, signed: bool = False) -> str:
    """Money has whole cents, unless that would leave it a single digit."""
    if unit and is_money(unit) and 0.1 <= abs(value) < 10 ** (digits - 1):
        places = max(2, digits - 1 - math.floor(math.log10(max(abs(value), 1))) - 2)
        return with_unit(f"{_sign(value, signed)}{abs(value):,.{places}f}", unit)
    return with_unit(number(value, digits=digits, signed=signed), unit)


def with_unit(figure: str, unit: str | None) -> str:
    """A currency's sign goes before the digits, and any other unit after them."""
    if not unit:
        return figure
    if is_money(unit):
        digits = figure.lstrip("+−")
        return f"{figure.removesuffix(digits)}{CURRENCIES.get(unit, unit)}{digits}"
    return f"{figure}{' ' * (unit != '%')}{unit}"


def is_money(unit: str) -> bool:
    return unit in CURRENCIES or (len(unit) <= 3 and unicodedata.category(unit[-1]) == "Sc")


def exact(value: float) -> str:
    """A setting or an observed value, without trailing zeros."""
    return _sign(value, signed=False) + f"{abs(value):,.10g}"


def percent(share: float, *, signed: bool = False) -> str:
    size = abs(share) * 100
    if size == 0:
        return "0%"
    places = 0 if size >= 100 else 1 if size >= 1 else min(1 - math.floor(math.log10(size)), 4)
    return _sign(share, signed) + f"{size:,.{places}f}%"


def probability(value: float) -> str:
    return "<0.0001" if value < 0.0001 else f"{value:#.2g}"


def chance(share: float) -> str:
    """A probability that is never shown as a certainty."""
    return ">99.9%" if share > 0.999 else "<0.1%" if share < 0.001 else f"{share:.1%}"


def p_statement(value: float) -> str:
    return "p < 0.0001" if value < 0.0001 else f"p = {probability(value)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quoted(text: object) -> str:
    shown = printable(str(text))
    return f'"{shown if len(shown) <= LONGEST_QUOTE else shown[:LONGEST_QUOTE] + "…"}"'


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that it cannot steer a terminal."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def folded(name: str) -> str:
    """A name without what saving or typing it again may change: its case, its spaces and how accents are stored."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("\ufeff", "").replace("\u200b", "").split())


def listing(items: Iterable[str], *, most: int = 6, joiner: str = "and") -> str:
    names = list(items)
    if len(names) > most:
        names = [*names[:most], f"{len(names) - most:,} more"]
    return f"{', '.join(names[:-1])} {joiner} {names[-1]}" if len(names) > 1 else "".join(names)


def _sign(value: float, signed: bool) -> str:
    return "−" if value < 0 else "+" if signed else ""
