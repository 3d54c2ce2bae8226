"""The spec's data sources: where they are, how they are written, and what their columns mean."""
