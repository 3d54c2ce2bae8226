"""The spec: what an experiment is, where its data lies, and what to measure."""

from liftsift.spec.expectations import Expectation
from liftsift.spec.loading import SpecSource, load_spec
from liftsift.spec.metrics import Metric
from liftsift.spec.model import UNITS, EventSource, Source, Spec, UnitSource

__all__ = ["UNITS", "EventSource", "Expectation", "Metric", "Source", "Spec", "SpecSource", "UnitSource", "load_spec"]
