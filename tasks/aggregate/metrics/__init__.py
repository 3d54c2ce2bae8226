"""From events to one value of each metric for each unit."""
