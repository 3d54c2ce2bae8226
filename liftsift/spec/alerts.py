"""The spec's `alerts` section: where an experiment's alerts are sent, and which kinds."""

import re
from typing import Annotated, Literal, get_args

from pydantic import BeforeValidator, Field, field_serializer

from liftsift.spec.parsing.field_types import Section, Text, Texts, as_list

Kind = Literal["significant", "guardrail", "invalid", "stale", "failed", "final", "futile"]

REFERENCE = re.compile(r"\$\{(secret:)?([\w-]+)\}")
"""Matches a placeholder for an environment variable, `${NAME}`, or for a Prefect Secret block, `${secret:name}`."""


class Alerts(Section):
    """Where to send alerts, and which kinds to send."""

    urls: Texts = Field(default_factory=list, repr=False)
    """Apprise URLs. ${NAME} stands for an environment variable, and ${secret:name} for a Prefect Secret block."""
    kinds: Annotated[list[Kind], BeforeValidator(as_list)] = Field(default_factory=lambda: list(get_args(Kind)))
    """The kinds of alert to send. The default is all kinds."""
    report_url: Text | None = None
    """The URL at which the output folder is served, so that alerts can link to reports."""

    @field_serializer("urls")
    def _hide_secrets(self, urls: list[str]) -> list[str]:
        """Serialize the URLs with any that may hold a token hidden. A bare placeholder is safe to show."""
        return [url if REFERENCE.fullmatch(url) else "(hidden)" for url in urls]
