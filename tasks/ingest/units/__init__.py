"""Decides which units are in the experiment, in which variant, from when, and with which attributes."""
