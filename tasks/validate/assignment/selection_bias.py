"""The check that the variants compare like units: that neither has lost some, or has values for more of them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace

from liftsift.formatting import listing, number, p_statement, percent, quoted
from liftsift.stats.diagnostics.srm_and_balance import imbalance, size_imbalance
from liftsift.tasks.aggregate import Aggregates
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding, Limit

SELECTION_LEVEL = 0.003
MOST_TOLD = 3


@dataclass(frozen=True)
class Tilt:
    """The share of units with a value of the `metric` in control and in an arm, or with no metric the mean cluster."""

    metric: str | None
    arm: int
    control: float
    treatment: float
    p_value: float

    @property
    def is_clear(self) -> bool:
        return self.p_value < SELECTION_LEVEL


def tilts(dataset: Dataset, aggregates: Aggregates) -> list[Tilt]:
    """Bonferroni's correction keeps secondary metrics apart, so that they cannot hide a fault in the others."""

    def group(tilt: Tilt) -> bool | None:
        return None if tilt.metric is None else tilt.metric in dataset.spec.deciding

    found = [tilt for arm in range(1, len(aggregates.variants)) for tilt in _tilts(dataset, aggregates, arm)]
    sizes = Counter(map(group, found))
    return [replace(tilt, p_value=min(tilt.p_value * sizes[group(tilt)], 1.0)) for tilt in found]


def _tilts(dataset: Dataset, aggregates: Aggregates, arm: int) -> Iterator[Tilt]:
    for name, summarised in aggregates.metrics.items():
        arms, column = summarised.against(arm), summarised.layout.presence.get(name)
        if column is not None and (found := imbalance(arms, arm, column)):
            yield Tilt(name, arm, float(arms[0].mean[column]), float(arms[arm].mean[column]), found.p_value)
    if dataset.cohort.clusters:
        name, summarised = next(iter(aggregates.metrics.items()))
        arms, column = summarised.against(arm), summarised.layout.of_everyone(name)
        if found := size_imbalance(arms, arm, column):
            control = arms[0].count(column) / arms[0].clusters(column)
            yield Tilt(None, arm, control, control + found.difference, found.p_value)


def selection(dataset: Dataset, aggregates: Aggregates) -> Finding | None:
    if not (tried := tilts(dataset, aggregates)):
        return None
    clear = sorted((tilt for tilt in tried if tilt.is_clear), key=lambda tilt: tilt.p_value)
    sentences = [_told(tilt, aggregates.variants[tilt.arm]) for tilt in clear[:MOST_TOLD]]
    if rest := [quoted(tilt.metric) for tilt in clear[MOST_TOLD:] if tilt.metric]:
        sentences.append(f"The same goes for {listing(dict.fromkeys(rest))}.")
    advice = "The variants then compare different kinds of unit, which can make or hide an effect."
    if any(tilt.metric for tilt in clear):
        advice += " Where no value means none, as with revenue, set `missing: zero`."
    message = " ".join(sentences) or "The variants are alike in which of their units have values."
    limit = Limit(min(tilt.p_value for tilt in tried), low=SELECTION_LEVEL)
    return Finding("selection", len(clear), [limit], message, advice)


def _told(tilt: Tilt, variant: str) -> str:
    if tilt.metric is None:
        ours, theirs = (number(size, digits=3) for size in (tilt.treatment, tilt.control))
        fact = f"Clusters have {ours} units on average in {quoted(variant)} and {theirs} in control"
    else:
        ours, theirs = percent(tilt.treatment), percent(tilt.control)
        fact = f"{quoted(tilt.metric)} has a value for {ours} of the units in {quoted(variant)} and {theirs} in control"
    return f"{fact} ({p_statement(tilt.p_value)})."
