"""Hypothesis tests, confidence intervals, sequential testing and power for one comparison with control."""
