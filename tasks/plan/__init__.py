"""A/A tests and power analysis on the user's own units."""

from liftsift.tasks.plan.aa_test import measure_error_rates
from liftsift.tasks.plan.power_analysis import compute_power

__all__ = ["compute_power", "measure_error_rates"]
