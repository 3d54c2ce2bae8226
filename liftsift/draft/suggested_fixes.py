"""The mends that a draft needs, found by running the checks on it."""

import logging

from liftsift.engine import open_engine
from liftsift.errors import InputError
from liftsift.formatting import quoted
from liftsift.spec import UNITS, Spec, load_spec
from liftsift.spec.fixes import Mend, combined, mended
from liftsift.spec.parsing.yaml_document import TextLoader
from liftsift.tasks.ingest import ingest
from liftsift.tasks.ingest.totals.read_totals import reader_of
from liftsift.tasks.validate import examine
from liftsift.tasks.validate.assignment.sample_ratio import allocation_change
from liftsift.timeline import Timeline

log = logging.getLogger(__name__)

ROUNDS = 2


def mends_for(draft: str, time: str | None) -> list[tuple[Mend, str]]:
    """Each with what was seen. One fault can hide another, so the mended draft is checked once more."""
    found: list[tuple[Mend, str]] = []
    try:
        spec = load_spec(TextLoader(draft).get_single_data())
        for _ in range(ROUNDS):
            found = [each for each in found if not each[0].guess]
            with open_engine() as engine:
                findings, _ = examine(engine, reader_of(spec)(engine, spec, Timeline.of(spec), None))
            found = [*((mend, each.message) for each in findings for mend in each.mends), *found]
            if not (sure := [mend for each in findings for mend in each.mends if not mend.guess]):
                break
            spec = mended(spec, sure)
        if time and not (spec.units.time or spec.totals):
            found += _ramp(spec, time)
    except InputError as error:
        log.warning("The draft cannot be run as it stands. %s", error)
    seen: dict[tuple[str, ...], dict[str, None]] = {}
    for mend, message in found:
        seen.setdefault((*mend.path, mend.key), {})[message] = None
    return [(mend, " ".join(seen[*mend.path, mend.key])) for mend in combined(mend for mend, _ in found)]


def _ramp(spec: Spec, time: str) -> list[tuple[Mend, str]]:
    """Only a guess: to compare within the days of a time that the treatment can move would bias the result."""
    mend = Mend.of_source(UNITS, "time", time, guess=True)
    timed = mended(spec, [mend])
    try:
        with open_engine() as engine:
            change = allocation_change(engine, ingest(engine, timed, Timeline.of(timed)))
    except InputError:
        return []
    seen = f"The variants' shares change with {quoted(time)}. If that is when units were exposed, results need it."
    return [(mend, seen)] if change and change.count else []
