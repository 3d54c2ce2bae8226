"""Keeps Prefect's usage analytics off in liftsift's commands, unless the user has switched them on."""

import os


def disable_prefect_analytics() -> None:
    """Switch the analytics off by default. Call this before importing Prefect, which reads the setting at import."""
    setting = os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false")
    if setting.lower() not in ("1", "true", "yes", "on"):
        os.environ.setdefault("DO_NOT_TRACK", "1")


def read_secret(name: str) -> str:
    """Return the value of a Prefect Secret block. Prefect is imported only now, since most commands never need one."""
    disable_prefect_analytics()
    from liftsift.flows.runtime import secrets_and_events

    return secrets_and_events.read_secret(name)
