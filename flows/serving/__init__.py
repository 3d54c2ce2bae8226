"""The parts of `liftsift serve`, which runs a folder of specs on their schedules and serves the reports."""
