"""The checks on tables that are joined to the units: `attributes` and `identities`."""

import numpy as np

from liftsift.engine import Engine
from liftsift.formatting import counted, listing, percent, quoted
from liftsift.stats.diagnostics.allocation_change import independence_p
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.ingest.open_spec_sources import IDENTITIES
from liftsift.tasks.ingest.units.identity_resolution import is_named_as
from liftsift.tasks.validate.events.id_match import LEAST_MATCHING_SHARE
from liftsift.tasks.validate.findings import Finding, Suspicion, none_of

LEVEL = 0.001


def attributes(engine: Engine, dataset: Dataset) -> Finding | None:
    """A table that more units of one variant are in was written after exposure."""
    sentences, advice, total, doubts = [], [], 0, 0
    for name, lent in dataset.attributes.items():
        query = f"""SELECT arm, count({lent.versions}_id), count(*) - count({lent.versions}_id)
                    FROM cohort LEFT JOIN {lent.versions} ON {lent.holds("id", "moment", "day")}
                    GROUP BY arm ORDER BY arm"""
        arms, found, lacking = np.array(engine.rows(query), dtype=np.int64).T
        share, when = found.sum() / (found + lacking).sum(), " from before exposure" * bool(lent.table.times)
        sentences.append(f"{quoted(name)} has a row{when} for {counted(int(found.sum()), 'unit')} ({percent(share)}).")
        sentences += lent.table.notes.sentences(quoted(name))
        total, doubts = total + int(lacking.sum()), doubts + len(lent.table.notes.doubts)
        if share < LEAST_MATCHING_SHARE:
            advice.append(f"Check that the `id` of {quoted(name)} holds the same kind of id as the units'.")
        elif share < 1 and not dataset.spec.units.cluster and independence_p(np.array([found, lacking])) < LEVEL:
            shares = zip(arms, found / (found + lacking), strict=True)
            told = listing(f"{percent(own)} in {quoted(dataset.cohort.variants[arm])}" for arm, own in shares)
            sentences.append(f"That is {told}.")
            advice.append(
                f"The variant changes who is in {quoted(name)}, which biases any segment, covariate or filter on it. "
                "Give it a `time`, so that only rows from before exposure count."
            )
    if not sentences:
        return None
    return Finding("attributes", total, [none_of(doubts + len(advice))], " ".join(sentences), " ".join(advice))


def identities(engine: Engine, dataset: Dataset) -> Finding | None:
    if not (aliases := dataset.aliases):
        return None
    spec, notes = dataset.spec, aliases.table.notes
    unclear = [name for name in dataset.logs if aliases.clashing and not is_named_as(spec, spec.events[name])]
    sentences = [f"The units have {aliases.count:,} {'alias' if aliases.count == 1 else 'aliases'}."]
    sentences += [f"Of those, {aliases.shared:,} belong to several units, and count for none."] * bool(aliases.shared)
    sentences += [
        f"{aliases.clashing:,} are also the own id of another unit, and count for none in "
        f"{listing(map(quoted, unclear))}."
    ] * bool(unclear)
    advice = ["Check that its `id` holds the same kind of id as the units'."] * (not aliases.count)
    advice += [
        "Say which kind a log holds: with `columns`, name its id as the `id` or the `alias` is named here."
    ] * bool(unclear)
    metrics = [metric for name in unclear for metric in spec.metrics_on(name)]
    suspicion = Suspicion("some ids in a log could stand for either of two units", metrics, can_be_undone=False)
    return Finding(
        "identities",
        aliases.shared + aliases.clashing * bool(unclear),
        [none_of(aliases.shared + len(advice) + len(notes.doubts))],
        " ".join([*sentences, *notes.sentences(quoted(IDENTITIES))]),
        " ".join(advice),
        suspicion=suspicion if unclear else None,
    )
