"""Reduces a unit's events to one value, such as their sum or their number."""
