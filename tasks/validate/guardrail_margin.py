"""The check for a guardrail's non-inferiority margin that was probably meant as a percentage."""

from liftsift.engine import Engine
from liftsift.formatting import exact, quoted
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding, none_of


def check_margin(engine: Engine, dataset: Dataset) -> Finding | None:
    """Warn of a margin of 1 or more with no percent sign: `margin: 5` is valid, but allows a worsening of 500%."""
    warnings = [
        f"The guardrail {quoted(name)} has a `margin` of {exact(margin)}, which allows it to get "
        f"{exact(100 * margin)}% worse. Write `margin: {margin:g}%` if you meant a percentage, "
        f"or `margin: {100 * margin:g}%` to confirm the larger limit."
        for name, metric in dataset.spec.metrics.items()
        if metric.has_doubtful_margin and (margin := metric.margin)
    ]
    if not warnings:
        return None
    return Finding("margin", len(warnings), [none_of(len(warnings))], " ".join(warnings))
