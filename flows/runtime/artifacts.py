"""A run's summary in Prefect's UI."""

import re
from pathlib import Path

from prefect.artifacts import create_markdown_artifact


def create_artifact(markdown: str, folder: Path) -> None:
    """Runs of one name share a key, so that Prefect shows them as versions of one artifact."""
    key = re.sub(r"[^a-z0-9]+", "-", f"liftsift-{folder.parent.name.lower()}").strip("-")
    create_markdown_artifact(markdown, key=key)
