"""The experiment spec: models of its design, data sources and metrics, and the code that loads and validates them."""

from liftsift.spec.expectations.expectation import Expectation
from liftsift.spec.experiment import UNITS, Spec
from liftsift.spec.loading import SpecSource, load_spec
from liftsift.spec.metrics import Metric
from liftsift.spec.sources.table_roles import EventSource, Source, UnitSource

__all__ = ["UNITS", "EventSource", "Expectation", "Metric", "Source", "Spec", "SpecSource", "UnitSource", "load_spec"]
