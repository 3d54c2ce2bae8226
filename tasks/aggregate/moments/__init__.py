"""Computes moments (counts, means and covariances) from unit values: overall, by day and across metrics."""
