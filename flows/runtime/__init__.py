"""What runs the flows: stages as Prefect tasks, the embedded server, launching, events and artifacts."""
