"""The Prefect flows, and the order in which their stages run.

`stages`, `portfolio_stages` and `planning_stages` define that order without Prefect. `readout`, `portfolio` and `sweep`
are the flows, which run the same stages as Prefect tasks.
"""
