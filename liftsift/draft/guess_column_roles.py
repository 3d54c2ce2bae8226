"""What each column of a table is probably for. No guess looks at how a metric differs between variants."""

import re
from dataclasses import dataclass, replace

from liftsift.draft.cli_overrides import Settings
from liftsift.engine import Engine
from liftsift.errors import InputError
from liftsift.formatting import listing, quoted
from liftsift.spec.parsing.field_types import CONTROL_PATTERNS, name_words
from liftsift.tasks.ingest.column_profile import Profile, flattened, nests_within, profile
from liftsift.tasks.ingest.raw_source import ORIGINS, Scan
from liftsift.tasks.ingest.totals.detect_totals import MOST_ROWS, Likeness, as_totals, is_worth_a_look
from liftsift.tasks.ingest.totals.text_cells import read_cells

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
    id: str | None
    time: str | None
    cluster: str | None
    numbers: list[str]
    categories: list[str]
    is_log: bool
    action: Profile | None
    totals: Likeness | None


def guess(engine: Engine, opened: Scan, settings: Settings) -> Guess:
    variant = settings.text("variant")
    scan = flattened(engine, opened, settings.source_at(opened.label), {variant: "--variant"} if variant else {})
    if variant:
        variant = next(name for name, column in scan.columns.items() if column == scan.columns[variant])
    columns = [column for column in profile(engine, scan) if column.filled or column.name == variant]
    if not any(column.distinct for column in columns):
        raise InputError(f"{scan.label}: there are no rows.")
    arms = next((column for column in columns if column.name == variant), None) or _variant(scan.label, columns)
    others = [column for column in columns if column is not arms and column.name not in ORIGINS]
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
    units, totals = settings.text("units"), None
    if units or (not unit and "cluster" not in settings.source and is_worth_a_look(scan.columns, arms.filled)):
        kept = {column.name: scan.columns[column.name] for column in (arms, *others)}
        cells = read_cells(engine, replace(scan, columns=kept), most=MOST_ROWS)
        totals = None if cells is None else as_totals(cells, arms.name, units)
    times = [column for column in others if _is_time(column)]
    others = [column for column in others if column not in times and column.name != cluster]
    categories = [column for column in others if column.kind == "text" and len(column.levels) > 1]
    return Guess(
        variant=arms.name,
        variants=arms.levels,
        id=unit.name if unit else None,
        time=times[0].name if times else None,
        cluster=cluster,
        numbers=[c.name for c in others if c.kind == "number" and not re.fullmatch(ANY_ID, _words(c))],
        categories=[column.name for column in categories],
        is_log=bool(unit and times and unit.distinct < 0.95 * unit.filled),
        action=_named(categories, EVENT_WORDS),
        totals=totals,
    )


def _words(column: Profile) -> str:
    return name_words(column.short_name)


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
