"""The spec: what an experiment is, where its data lies, and what to measure."""

from liftsift.spec.expectations.expectation import Expectation
from liftsift.spec.experiment import UNITS, Spec
from liftsift.spec.loading import SpecSource, load_spec
from liftsift.spec.metrics import Metric
from liftsift.spec.sources.source_types import EventSource, Source, UnitSource

__all__ = ["UNITS", "EventSource", "Expectation", "Metric", "Source", "Spec", "SpecSource", "UnitSource", "load_spec"]
