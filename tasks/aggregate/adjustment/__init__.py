"""Prepares what the estimators adjust for: CUPED covariates, post-strata and the phases of a ramp."""
