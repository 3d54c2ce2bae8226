"""From unit values to moments (counts, means and covariances): overall, by day and across metrics."""
