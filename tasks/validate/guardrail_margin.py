"""The check for a non-inferiority margin that was probably meant as a percentage."""

from liftsift.engine import Engine
from liftsift.formatting import format_exact, quote
from liftsift.tasks.ingest import Dataset
from liftsift.tasks.validate.findings import Finding, must_be_zero


def check_margin(engine: Engine, dataset: Dataset) -> Finding | None:
    """Warn of a margin of 1 or more with no percent sign: `margin: 5` is valid, but allows a worsening of 500%."""
    warnings = [
        f"The metric {quote(name)} has a `margin` of {format_exact(margin)}, which allows it to get "
        f"{format_exact(100 * margin)}% worse. Write `margin: {margin:g}%` if you meant a percentage, "
        f"or `margin: {100 * margin:g}%` to confirm the larger limit."
        for name, metric in dataset.spec.metrics.items()
        if metric.has_ambiguous_margin and (margin := metric.margin)
    ]
    if not warnings:
        return None
    return Finding("margin", len(warnings), [must_be_zero(len(warnings))], " ".join(warnings))
