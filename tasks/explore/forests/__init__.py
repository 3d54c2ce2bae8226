"""Bayesian forests: fitting them to a sample of units, and predicting each unit's treatment effect."""
