"""Flows chain the tasks. `stages` has their order, and `readout` runs that order under Prefect."""
