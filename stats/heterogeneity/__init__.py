"""For whom? Subgroups and factors, with their false discovery rate controlled."""
