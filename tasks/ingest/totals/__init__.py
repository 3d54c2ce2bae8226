"""Reading a table of totals (pre-aggregated counts, sums or means) in place of unit-level data."""
