"""The check that no key of the spec is passed over in silence."""

from liftsift.tasks.engine import Engine
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding, none_of


def unapplied_settings(engine: Engine, dataset: Dataset) -> Finding | None:
    spec = dataset.spec
    asked = {
        "`alerts` are not sent.": spec.alerts and spec.alerts.urls,
        "`schedule` starts no runs; it only makes looks interim.": spec.schedule,
    }
    unapplied = [sentence for sentence, given in asked.items() if given]
    if not unapplied:
        return None
    message = " ".join(["This version of liftsift cannot do all that the spec asks.", *unapplied])
    return Finding("unapplied_settings", len(unapplied), [none_of(len(unapplied))], message)
