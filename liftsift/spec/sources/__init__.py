"""Models of the spec's data sources: where they are, their file formats, and what their columns mean."""
