"""Estimates treatment effects and their standard errors from mergeable moments (counts, means and covariances)."""
