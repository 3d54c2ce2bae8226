"""What each column of a table is probably for. No guess looks at how a metric differs between variants."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

from liftsift.engine import open_engine
from liftsift.errors import InputError
from liftsift.formats import listing, quoted
from liftsift.spec import UNITS
from liftsift.spec.loading import source_at
from liftsift.spec.values import CONTROL_PATTERNS, likely_control, name_words
from liftsift.tasks.ingest.profile import Profile, nests_within, profile
from liftsift.tasks.ingest.sources import open_source

log = logging.getLogger(__name__)

# Each list runs from the surest sign to the weakest.
VARIANT_WORDS = ("variant", "variation", "arm", "treatment", "branch", "condition", "group", "bucket", "cell")
VARIANT_WORDS_IF_NO_OTHER = ("version", "segment", "test", "experiment")
UNIT_ID = r"(user|customer|visitor|member|player|account|device|client|subject|unit|person|anonymous|u)? ?id|user|uuid"
ANY_ID = r"(.* )?(id|uuid|key|index)|unnamed.*"
TIME_WORDS = ("time", "timestamp", "date", "ts", "at")
EVENT_WORDS = ("event", "action", "type")
# So many rows sharing both a value and a variant would be a one in a billion chance, were rows randomised singly.
SURE_OF_NESTING, FEWEST_CLUSTERS = 30, 6


@dataclass(frozen=True)
class Guess:
    """`is_log` says that ids repeat over time. `action` is a log's column of event types."""

    variant: str
    variants: list[str]
    control: str
    id: str | None
    time: str | None
    cluster: str | None
    numbers: list[str]
    categories: list[str]
    is_log: bool
    action: Profile | None


def guess(data: str, *, variant: str | None, control: str | None) -> Guess:
    with open_engine() as engine:
        scan = open_source(engine, "source", UNITS, source_at(data), Path())
        log.info("Looking at %s", scan.label)
        if variant is not None:
            asked = scan.require({variant: "--variant"}).columns[variant]
            variant = next(name for name, column in scan.columns.items() if column == asked)
        columns = [column for column in profile(engine, scan) if column.filled or column.name == variant]
        if not any(column.distinct for column in columns):
            raise InputError(f"{scan.label}: there are no rows.")
        arms = next((column for column in columns if column.name == variant), None) or _variant(scan.label, columns)
        others = [column for column in columns if column is not arms]
        unit = next((column for column in others if re.fullmatch(UNIT_ID, _words(column))), None)
        others = [column for column in others if column is not unit]
        cluster = next(
            (
                column.name
                for column in sorted(others, key=lambda column: -column.distinct)
                if _could_be_cluster(column, arms) and nests_within(engine, scan, column.name, arms.name)
            ),
            None,
        )
    times = [column for column in others if _is_time(column)]
    others = [column for column in others if column not in times and column.name != cluster]
    categories = [column for column in others if column.kind == "text" and len(column.levels) > 1]
    return Guess(
        variant=arms.name,
        variants=arms.levels,
        control=control if control is not None else likely_control(arms.levels) or next(iter(arms.levels), "control"),
        id=unit.name if unit else None,
        time=times[0].name if times else None,
        cluster=cluster,
        numbers=[c.name for c in others if c.kind == "number" and not re.fullmatch(ANY_ID, _words(c))],
        categories=[column.name for column in categories],
        is_log=bool(unit and times and unit.distinct < 0.95 * unit.filled),
        action=_named(categories, EVENT_WORDS),
    )


def _words(column: Profile) -> str:
    return name_words(column.name)


def _named(columns: list[Profile], words: tuple[str, ...]) -> Profile | None:
    """The first column called just one of `words`, or failing that, with one of them in its name."""
    exact = (column for word in words for column in columns if _words(column) == word)
    return next(exact, None) or next((c for word in words for c in columns if word in _words(c).split()), None)


def _variant(label: str, columns: list[Profile]) -> Profile:
    candidates = [column for column in columns if len(column.levels) > 1 and column.kind != "time"]
    with_control = (c for c in candidates if any(re.search(CONTROL_PATTERNS[0], level.lower()) for level in c.levels))
    found = next(with_control, None) or _named(candidates, VARIANT_WORDS + VARIANT_WORDS_IF_NO_OTHER)
    if found is None:
        options = f" It could be {listing((quoted(c.name) for c in candidates), joiner='or')}." if candidates else ""
        raise InputError(f"{label}: it is not clear which column names the variant. Say so with --variant.{options}")
    return found


def _is_time(column: Profile) -> bool:
    """Times written as numbers are known by their name alone, and "time on site" is not one."""
    words = _words(column).split()
    by_name = (
        bool(words) and words[-1] in TIME_WORDS and (words[-1] != "time" or words in (["time"], ["event", "time"]))
    )
    return column.kind == "time" or (column.kind == "number" and by_name and column.whole)


def _could_be_cluster(column: Profile, arms: Profile) -> bool:
    label = column.kind == "text" or column.whole
    enough = column.distinct >= max(FEWEST_CLUSTERS, 2 * arms.distinct)
    return label and enough and column.filled - column.distinct >= SURE_OF_NESTING
