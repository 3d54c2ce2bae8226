"""Shows a run's summary in Prefect's UI, as a Markdown artifact."""

import re
from pathlib import Path

from prefect.artifacts import create_markdown_artifact


def create_artifact(markdown: str, run_folder: Path) -> None:
    """Attach a summary to the current flow run.

    All runs of one experiment or portfolio share a key, so that Prefect shows them as versions of one artifact.
    """
    key = re.sub(r"[^a-z0-9]+", "-", f"liftsift-{run_folder.parent.name.lower()}").strip("-")
    create_markdown_artifact(markdown, key=key)
