"""Variance-weighted estimators, which reduce variance by giving more weight to less noisy units.

The source, and that of the equation numbers, is Liou and Taylor, "Variance-Weighted Estimators to Improve Sensitivity
in Online Experiments".
"""
