"""Validates cron schedules and finds their next run, with the same library that Prefect runs them with."""

import re
from contextlib import suppress
from datetime import datetime
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from runpy import run_path
from typing import Any
from zoneinfo import ZoneInfo

from liftsift.formatting import quote

LAST_VALUES = ("59", "23", "31", "12|dec", "6|sat")


def validate_cron(line: str) -> str:
    """Return a five-field cron schedule unchanged, or raise ValueError if Prefect would reject or misread it."""
    # Prefect reads a range such as 6-6 as the whole cycle, from 6 round to 6.
    if same_ends := re.search(r"(?<![^\s,])0*(\w+)-0*\1(?![^\s,/])", line, re.IGNORECASE):
        raise ValueError(f"Prefect would read the range {quote(same_ends[0])} as *. Write {same_ends[1]} alone.")
    for text, last in zip(line.split(), LAST_VALUES, strict=False):
        # Such a step is the range from that value to the last, which are the same.
        if step := re.search(rf"(?<![^,])0*({last})/\d+", text, re.IGNORECASE):
            raise ValueError(f"Prefect would run {quote(step[0])} over the whole cycle. Write {step[1]} alone.")
    if last_weekday := re.search(r"\b(\d)L$", line.strip(), re.IGNORECASE):
        raise ValueError(
            f"Prefect cannot run {quote(last_weekday[0])}. "
            f"For the last such weekday of the month, write L{last_weekday[1]}."
        )
    # With a sixth field, tools disagree on which field holds the seconds. R (random) would pick a new time at each run.
    if len(line.split()) == 5 and not re.search(r"\b[RH]\b", line, re.IGNORECASE):
        with suppress(ValueError, LookupError, ArithmeticError):
            next_run(line, datetime(2000, 1, 1, tzinfo=ZoneInfo("UTC")))
            return line
    raise ValueError(f'{quote(line)} is not a cron line of five fields, such as "0 6 * * *" for 06:00 each day.')


def next_run(line: str, after: datetime) -> datetime | None:
    """Return a schedule's first run after a time, by the wall clock of that time's zone, or None without croniter."""
    if (croniter := _load_croniter()) is None:
        return None
    next_time: datetime = croniter(line, after.replace(tzinfo=None)).get_next(datetime)
    return next_time.replace(tzinfo=after.tzinfo)


@cache
def _load_croniter() -> Any:
    """Return Prefect's vendored `croniter` class, or None if it is missing, without the slow import of Prefect.

    If a later Prefect moves it, an invalid schedule is still rejected when `liftsift serve` deploys it.
    """
    package = find_spec("prefect")
    file = Path(package.origin).parent / "_vendor/croniter/croniter.py" if package and package.origin else None
    return run_path(str(file))["croniter"] if file and file.is_file() else None
