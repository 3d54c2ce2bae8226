"""Planning and proof on the user's own units: error rates by re-randomisation, and power."""

from liftsift.tasks.plan.aa_test import error_rates
from liftsift.tasks.plan.power_analysis import power_table

__all__ = ["error_rates", "power_table"]
