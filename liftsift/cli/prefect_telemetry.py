"""Prefect's usage analytics, which commands leave off unless the user has switched them on."""

import os


def switch_off_analytics() -> None:
    """Prefect reads these as it is imported, so call this first."""
    if os.environ.setdefault("PREFECT_SERVER_ANALYTICS_ENABLED", "false").lower() not in ("1", "true", "yes", "on"):
        os.environ.setdefault("DO_NOT_TRACK", "1")


def read_secret(name: str) -> str:
    """For a command that imports Prefect only if an address names a Secret block."""
    switch_off_analytics()
    from liftsift.flows.runtime import alert_channels

    return alert_channels.read_secret(name)
