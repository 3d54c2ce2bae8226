"""A/A tests and power analysis on the user's own units."""

from liftsift.tasks.plan.aa_test import run_aa_test
from liftsift.tasks.plan.power_analysis import run_power_analysis

__all__ = ["run_aa_test", "run_power_analysis"]
