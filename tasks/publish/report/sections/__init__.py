"""Prepare the text and numbers of each report section, for the templates to lay out."""
