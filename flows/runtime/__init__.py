"""Support for running the flows under Prefect: tasks, the embedded server, launching, events and artifacts."""
