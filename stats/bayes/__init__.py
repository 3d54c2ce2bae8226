"""Bayesian posteriors of treatment effects, and Bayesian forests.

The source, and that of the equation numbers, is Taddy, Gardner, Chen and Draper, "A nonparametric Bayesian analysis
of heterogeneous treatment effects in digital experimentation".
"""
