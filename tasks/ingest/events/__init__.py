"""Reading an event log (fact table): which time range is needed, and how much of it the log covers."""
