"""Where bytes come from: files, URLs and databases."""
