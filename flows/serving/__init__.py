"""Following a folder of specs, and serving its reports."""
