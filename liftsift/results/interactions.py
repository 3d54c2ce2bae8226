"""The interactions between experiments that share units, and the file that keeps an experiment's latest."""

import datetime as dt

from liftsift.results.versioned_files import Record

FORMAT_VERSION = 1
INTERACTIONS_FILE = "interactions.json"


class Interaction(Record):
    """One row for each pair of overlapping experiments, primary metric of either, and pair of their treatments.

    The four cells are the units with `neither` treatment, with the `variant` alone, with the `other` alone, and with
    `both`. Their events count from the later of their two exposures.
    """

    experiment: str
    other: str
    metric: str
    variant: str
    other_variant: str
    units: int
    effect: float | None = None
    """The difference in differences: both − variant − other + neither."""
    se: float | None = None
    p_value: float | None = None
    q_value: float | None = None
    """The Benjamini-Hochberg adjusted p-value, over all the pairs that were tested together."""
    significant: bool = False
    log_p_value: float | None = None
    """The uncorrected test on the log scale. Two lifts that merely multiply interact only in absolute terms."""
    independence_p_value: float | None = None
    """The chi-squared test of whether the two experiments assign units independently."""
    n_neither: int
    n_variant: int
    n_other: int
    n_both: int
    mean_neither: float | None = None
    mean_variant: float | None = None
    mean_other: float | None = None
    mean_both: float | None = None
    defined_by: str
    """The experiment whose definition of the metric is used."""
    tested_as_of: dt.datetime
    reason: str | None = None

    def seen_from(self, experiment: str) -> "Interaction":
        """Return the row with one of its two experiments as `experiment`."""
        if experiment == self.experiment:
            return self
        pairs = [("experiment", "other"), ("variant", "other_variant"), ("n_variant", "n_other")]
        pairs.append(("mean_variant", "mean_other"))
        return self.model_copy(update={a: getattr(self, b) for pair in pairs for a, b in (pair, pair[::-1])})


class StoredInteractions(Record):
    """An experiment's rows from the latest search of its folder of specs."""

    format_version: int = FORMAT_VERSION
    as_of: dt.datetime
    rows: list[Interaction]
