"""Flows chain the tasks. `stages` and `portfolio_stages` have their order, which the flows run under Prefect."""
