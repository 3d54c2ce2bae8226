"""Reads a table of totals (pre-aggregated counts or means) instead of unit-level data."""
