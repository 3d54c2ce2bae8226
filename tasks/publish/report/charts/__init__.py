"""The coordinates of the report's charts. The templates draw them as SVG."""
