"""What the time of a look means for a verdict to ship: too early, or provisional."""

from liftsift.results import Decision
from liftsift.spec.parsing.field_types import duration_text
from liftsift.tasks.decide.verdicts import withheld
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import micros

PROVISIONAL = "This is provisional: the experiment is still running, and early effects can fade."


def earliest_ship(dataset: Dataset) -> int | None:
    """When `min_duration` is over, by the local clock. None without one, or if nothing tells when the test began."""
    timeline, first = dataset.timeline, dataset.cohort.first
    start = timeline.start if timeline.start is not None or first is None else timeline.midnight(timeline.day(first))
    if start is None or not dataset.spec.min_duration:
        return None
    return micros(timeline.moment(start) + dataset.spec.min_duration)


def is_too_early(dataset: Dataset) -> bool:
    return (earliest := earliest_ship(dataset)) is not None and dataset.timeline.cutoff < earliest


def timed(dataset: Dataset, decision: Decision) -> Decision:
    if decision.verdict != "ship":
        return decision
    least, earliest, interim = dataset.spec.min_duration, earliest_ship(dataset), dataset.timeline.look == "interim"
    notes = [PROVISIONAL] * interim
    if least and earliest is not None and is_too_early(dataset):
        until = f"`min_duration: {duration_text(least)}` allows no shipping before {dataset.timeline.text(earliest)}"
        return withheld(decision, f"But {until}{'' if interim else ', and the data ends sooner'}.", interim=interim)
    if least and earliest is None:
        unknown = f"`min_duration` needs a `start`, or a `time` under `{dataset.spec.main_source}`."
        if interim:
            return withheld(decision, f"But the verdict is withheld, because {unknown}", interim=True)
        notes.append(f"Its duration is not checked: {unknown}")
    return decision.model_copy(update={"why": " ".join([decision.why, *notes])})
