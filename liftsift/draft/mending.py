"""The mends that a draft needs, found by running the checks on it."""

import logging

from liftsift.engine import open_engine
from liftsift.errors import InputError
from liftsift.spec import load_spec
from liftsift.spec.document import TextLoader
from liftsift.spec.mends import Mend, combined, mended
from liftsift.tasks.ingest import ingest
from liftsift.tasks.validate import examine
from liftsift.timeline import Timeline

log = logging.getLogger(__name__)

ROUNDS = 2


def mends_for(draft: str) -> list[tuple[Mend, str]]:
    """Each with what was seen. One fault can hide another, so the mended draft is checked once more."""
    found: list[tuple[Mend, str]] = []
    try:
        spec = load_spec(TextLoader(draft).get_single_data())
        for _ in range(ROUNDS):
            found = [each for each in found if not each[0].guess]
            with open_engine() as engine:
                findings, _ = examine(engine, ingest(engine, spec, Timeline.of(spec)))
            found = [*((mend, each.message) for each in findings for mend in each.mends), *found]
            if not (sure := [mend for each in findings for mend in each.mends if not mend.guess]):
                break
            spec = mended(spec, sure)
    except InputError as error:
        log.warning("The draft cannot be run as it stands. %s", error)
    alike = {
        (mend.path, mend.key): [own for own, _ in found if (own.path, own.key) == (mend.path, mend.key)]
        for mend, _ in found
    }
    return [
        (combined(own)[0], " ".join(dict.fromkeys(seen for mend, seen in found if mend in own)))
        for own in alike.values()
    ]
