"""The stages of a readout, one subpackage each. They are plain functions; `flows` makes Prefect tasks of them."""
