"""Cron lines, as read by the library that runs them."""

import re
from datetime import datetime
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from runpy import run_path
from typing import Any
from zoneinfo import ZoneInfo

from liftsift.formatting import quoted


def checked_cron(line: str) -> str:
    # Prefect takes 6-6 for the whole cycle from 6 round to 6.
    if same := re.search(r"(?<![^\s,])0*(\w+)-0*\1(?![^\s,/])", line, re.IGNORECASE):
        raise ValueError(f"Prefect would read {quoted(same[0])} as every value. Write {same[1]} alone.")
    if last := re.search(r"\b(\d)L$", line.strip(), re.IGNORECASE):
        raise ValueError(f"Prefect cannot run {quoted(last[0])}. For the last such weekday, write L{last[1]}.")
    try:
        # With a sixth field, tools disagree on which one holds the seconds. R would pick a new time at each look.
        if len(line.split()) == 5 and not re.search(r"\b[RH]\b", line, re.IGNORECASE):
            next_run(line, datetime(2000, 1, 1, tzinfo=ZoneInfo("UTC")))
            return line
    except (ValueError, LookupError, ArithmeticError):
        pass
    raise ValueError(f'{quoted(line)} is not a cron line of five fields, such as "0 6 * * *" for 06:00 each day.')


def next_run(line: str, after: datetime) -> datetime | None:
    """By the clock of `after`'s zone."""
    if (croniter := _croniter()) is None:
        return None
    found: datetime = croniter(line, after.replace(tzinfo=None)).get_next(datetime)
    return found.replace(tzinfo=after.tzinfo)


@cache
def _croniter() -> Any:
    """Prefect's own copy, without the seconds that importing Prefect takes.

    Should a later Prefect move it, a bad line is still refused when `serve` deploys it.
    """
    package = find_spec("prefect")
    file = Path(package.origin).parent / "_vendor/croniter/croniter.py" if package and package.origin else None
    return run_path(str(file))["croniter"] if file and file.is_file() else None
