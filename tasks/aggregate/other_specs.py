"""What else a spec's writer may have meant, where that changes the units' values but not which events count."""

from liftsift.spec import Spec


def other_specs(spec: Spec) -> dict[str, tuple[Spec, list[str]]]:
    """By the name of its check: the other spec, and the metrics of the verdict that it changes."""
    unstated = {name: {"missing": "drop"} for name, metric in spec.metrics.items() if metric.has_unstated_missing}
    names = [name for name in spec.deciding if unstated.keys() & spec.parts(name)]
    return {"unstated_missing": (spec.with_metrics(unstated), names)} if names else {}
