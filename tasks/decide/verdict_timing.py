"""The timing rules for a verdict to ship: it is withheld before `min_duration`, and provisional until the end."""

from liftsift.results import Decision
from liftsift.spec.parsing.field_types import format_duration
from liftsift.tasks.decide.verdicts import withhold
from liftsift.tasks.ingest import Dataset
from liftsift.timeline import to_microseconds

PROVISIONAL = "This verdict is provisional: the experiment is still running, and early effects can fade."


def find_start(dataset: Dataset) -> int | None:
    """Return when the experiment started: at `start`, or else at midnight before the first exposure."""
    timeline, first_exposure = dataset.timeline, dataset.cohort.first_exposure
    if timeline.start is None and first_exposure is not None:
        return timeline.midnight(timeline.day(first_exposure))
    return timeline.start


def find_earliest_ship_time(dataset: Dataset) -> int | None:
    """Return the timestamp at which `min_duration` is over on the local clock, or None if that is not known."""
    start = find_start(dataset)
    if start is None or not dataset.spec.min_duration:
        return None
    return to_microseconds(dataset.timeline.to_datetime(start) + dataset.spec.min_duration)


def is_too_early(dataset: Dataset) -> bool:
    """Return whether the analysis ends before the spec's `min_duration` is over."""
    earliest = find_earliest_ship_time(dataset)
    return earliest is not None and dataset.timeline.cutoff < earliest


def apply_timing_rules(dataset: Dataset, decision: Decision) -> Decision:
    """Withhold a verdict to ship until `min_duration` is over, and mark it as provisional in an interim analysis.

    Other verdicts are returned unchanged, so that a harmful variant can be stopped at once.
    """
    if decision.verdict != "ship":
        return decision
    min_duration, earliest = dataset.spec.min_duration, find_earliest_ship_time(dataset)
    interim = dataset.timeline.look == "interim"
    if min_duration and earliest is not None and is_too_early(dataset):
        reason = (
            f"The verdict is withheld because `min_duration: {format_duration(min_duration)}` allows no shipping "
            f"before {dataset.timeline.text(earliest)}"
        )
        return withhold(decision, f"{reason}." if interim else f"{reason}, and the data ends sooner.", interim=interim)
    why = decision.why
    if min_duration and earliest is None:
        needs = f"`min_duration` needs a `start`, or a `time` under `{dataset.spec.main_source}`"
        if interim:
            return withhold(decision, f"The verdict is withheld because {needs}. Add one of them.", interim=True)
        why += f" The experiment's duration is not checked, because {needs}."
    # With no `end`, an analysis runs to the present, however long ago the data stopped.
    last_exposure = dataset.cohort.last_exposure if any(table.is_timed for table in dataset.tables.values()) else None
    if earliest is not None and not dataset.spec.end and last_exposure is not None:
        last_day = max([dataset.timeline.day(last_exposure), *dataset.event_days])
        if last_day < dataset.timeline.day(earliest - 1):
            why += (
                f" The data's last timestamp is on {dataset.timeline.date(last_day)}, before `min_duration` was over."
            )
    if interim:
        why += f" {PROVISIONAL}"
    return decision.model_copy(update={"why": why})
