"""The output folder: published runs, their tables, the index page and the result cache."""
