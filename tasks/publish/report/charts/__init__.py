"""Compute the coordinates of the report's charts, which the templates draw as SVG."""
