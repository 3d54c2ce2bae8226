"""Checks on settings that are valid, but may not be what their writer meant."""

from liftsift.engine import Engine
from liftsift.formatting import exact, quoted
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding, none_of


def margin(engine: Engine, dataset: Dataset) -> Finding | None:
    sentences = [
        f"The margin of {quoted(name)} is {exact(size)}, which allows a worsening of {exact(100 * size)}%. "
        f"Write `margin: {size:g}%` if it is in percent, or `margin: {100 * size:g}%` to confirm it."
        for name, metric in dataset.spec.metrics.items()
        if metric.has_doubtful_margin and (size := metric.margin)
    ]
    return Finding("margin", len(sentences), [none_of(len(sentences))], " ".join(sentences)) if sentences else None
