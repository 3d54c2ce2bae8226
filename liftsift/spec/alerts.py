"""Where an experiment's alerts go."""

import re
from typing import Annotated, Literal, get_args

from pydantic import BeforeValidator, Field, field_serializer

from liftsift.spec.parsing.field_types import Section, Text, Texts, as_list

Kind = Literal["significant", "guardrail", "invalid", "stale", "failed", "final"]

REFERENCE = re.compile(r"\$\{(secret:)?([\w-]+)\}")


class Alerts(Section):
    """Where alerts go, and which are sent."""

    urls: Texts = Field(default_factory=list, repr=False)
    """Apprise addresses. ${NAME} stands for an environment variable, and ${secret:name} for a Prefect Secret block."""
    kinds: Annotated[list[Kind], BeforeValidator(as_list)] = Field(default_factory=lambda: list(get_args(Kind)))
    """The kinds of alert to send there. The default is all."""
    report_url: Text | None = None
    """The address at which the output folder is served, for links to reports."""

    @field_serializer("urls")
    def _without_secrets(self, urls: list[str]) -> list[str]:
        return [url if REFERENCE.fullmatch(url) else "(hidden)" for url in urls]
