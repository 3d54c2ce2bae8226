"""Following a folder of specs."""
