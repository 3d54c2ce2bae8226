"""Checks on the values that metrics and covariates read."""
